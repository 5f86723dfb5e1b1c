"""Chains and chords, whose tasks kill their processes at the worst moments. CELERY_URL is Baton's, or a Redis."""

import os
import signal
import time
from pathlib import Path

from celery import Celery, signals

import baton_tasks.celery  # noqa: F401

app = Celery("faults", broker=os.environ["CELERY_URL"], backend=os.environ["CELERY_URL"], set_as_current=False)
# Callbacks have a worker that is killed only between them, so a second run of one would be a second message.
app.conf.task_routes = {"collect": {"queue": "callbacks"}}
if os.environ.get("LATE_ACKS"):
    app.conf.update(task_acks_late=True, task_reject_on_worker_lost=True)
    app.conf.broker_transport_options = {"visibility_timeout": 5}


def note(name, text):
    with open(name, "a") as file:
        file.write(f"{text}\n")


def die_once(name):
    try:
        Path(f"died-{name}").touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


@app.task(name="plus")
def plus(x, y, dies=None):
    note("ran", os.getpid())
    time.sleep(0.03)
    return x + y


@app.task(name="last", bind=True, max_retries=None)
def last(self, dies=None):
    """It holds its chord back until Redis has been wiped for the last time."""
    if not Path("calm").exists():
        raise self.retry(countdown=0.5)
    return 0


@app.task(name="collect")
def collect(values, name):
    note("callbacks", name)
    return values


@signals.task_postrun.connect
def after_the_next_has_been_sent(kwargs, state, **_):
    if kwargs.get("dies") and state == "SUCCESS":
        die_once(kwargs["dies"])


@signals.after_task_publish.connect
def after_a_callback_has_been_sent(sender, **_):
    if sender == "collect":
        die_once("sender")
