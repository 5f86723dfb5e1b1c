"""A Celery project. Only its import of the adapter and its two URLs are for Baton."""

import asyncio
import os
import signal
import socket
import time
from pathlib import Path

from celery import Celery, chain, group, signals
from celery.exceptions import Ignore, SoftTimeLimitExceeded

import baton_tasks.celery  # noqa: F401

app = Celery("shop", broker=os.environ["CELERY_URL"], backend=os.environ["CELERY_URL"], set_as_current=False)
app.conf.task_routes = {"where_mail": {"queue": "mail.out"}}


class OutOfStock(Exception):
    pass


def note(name, text=""):
    with open(name, "a") as file:
        file.write(f"{text}\n")


def wait_for(name):
    while not Path(name).exists():
        time.sleep(0.01)


def noting(name):
    def receiver(sender=None, request=None, **_):
        note("signals", " ".join(filter(None, [name, getattr(request, "id", None) or getattr(sender, "name", None)])))

    getattr(signals, name).connect(receiver, weak=False)


if os.environ.get("NOTE_SIGNALS"):
    for each in os.environ["NOTE_SIGNALS"].split():
        noting(each)


@app.task(name="add")
def add(x, y):
    return x + y


@app.task(name="total")
def total(numbers):
    return sum(numbers)


@app.task(name="echo")
def echo(value=None):
    return value


@app.task(name="write")
def write(*values, to):
    note(to, values)
    return values[0] if values else None


@app.task(name="fail")
def fail(*_):
    raise OutOfStock("tea", 3)


@app.task(name="odd")
def odd(kind):
    return {"object": object(), "nan": float("nan"), "surrogate": "\udc80"}[kind]


@app.task(name="on_error")
def on_error(request, error, traceback):
    note(f"error-{request.id}", repr(error))


@app.task(name="on_error_by_id")
def on_error_by_id(id):
    note(f"error-by-id-{id}", app.AsyncResult(id).state)


@app.task(name="gated", bind=True)
def gated(self, gate, value=None):
    self.update_state(state="PROGRESS", meta={"at": gate})
    note(f"{gate}.began")
    try:
        wait_for(gate)
    finally:
        note(f"{gate}.ended")
    return value


@app.task(name="gated_retry", bind=True)
def gated_retry(self, gate):
    note(f"{gate}.began")
    wait_for(gate)
    raise self.retry(countdown=0)


@app.task(name="count_up", bind=True, max_retries=5)
def count_up(self, n, limit, **options):
    if n < limit:
        raise self.retry((n + 1, limit), exc=OutOfStock(n), **{"countdown": 0, **options})
    return [n, self.request.retries, os.environ.get("BATON_QUEUE")]


@app.task(name="flaky", bind=True, autoretry_for=(OutOfStock,), retry_kwargs={"countdown": 0})
def flaky(self):
    if self.request.retries < 2:
        raise OutOfStock
    return self.request.retries


@app.task(name="become", bind=True)
def become(self, how):
    forms = {
        "task": add.s(1, 2),
        "chain": chain(add.s(1, 2), add.s(3)),
        "group": group(add.s(1, 1), add.s(2, 2)),
        "failure": chain(fail.s(), add.s(3)),
    }
    return self.replace(forms[how])


@app.task(name="look_within", bind=True)
def look_within(self):
    if not self.request.retries:
        raise self.retry(countdown=0)
    return [self.request.stamps, self.request.headers, self.request.delivery_info["priority"]]


@app.task(name="widen", bind=True)
def widen(self):
    self.add_to_chord(add.s(10, 10))
    return 1


@app.task(name="leave_state", bind=True)
def leave_state(self):
    self.update_state(state="PARKED", meta=[1])
    raise Ignore


@app.task(name="blocks")
def blocks(*_):
    one, other = socket.socketpair()
    with one, other:
        try:
            note("blocked", os.getpid())
            one.recv(1)
        except SoftTimeLimitExceeded:
            return "soft"


@app.task(name="crash")
def crash(times):
    note(f"crashes-{times}")
    if len(Path(f"crashes-{times}").read_text()) <= times:
        os.kill(os.getpid(), signal.SIGKILL)
    return "survived"


@app.task(name="awaits", bind=True, autoretry_for=(OutOfStock,), retry_kwargs={"countdown": 0})
async def awaits(self, seconds=0.01):
    await asyncio.sleep(seconds)
    if not self.request.retries:
        raise OutOfStock
    return self.request.id


@app.task(name="limited", rate_limit="1/h")
def limited():
    note("limited")


@app.task(name="where_mail")
def where_mail():
    return os.environ.get("BATON_QUEUE")
