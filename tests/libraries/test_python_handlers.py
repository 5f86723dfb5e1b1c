"""Handlers as people write them in Python, under `Baton` and under `Worker`."""

import json
import os
import sys

import psycopg
import pytest
from support import PATIENCE, Project, failure, is_running, until

SERIAL = json.dumps({"workers": [{"command": ["python3", "unruly.py"], "processes": 1}]})


@pytest.fixture(scope="module", params=["unruly:app", "serial.json"])
def shared(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("python")) as project:
        project.write("serial.json", SERIAL)
        project.server = project.dev(request.param)
        project.pid = project.result("pid")
        yield project
        assert project.result("pid") == project.pid, "no handler has cost the process"


@pytest.mark.parametrize(
    ("method", "how"), [("gather", "task"), ("gather", "to_thread"), ("abandon", "pool"), ("abandon", "thread")]
)
def test_what_a_failed_call_leaves_running_ends_before_its_revert(shared, method, how):
    stage = {"method": method, "params": {"how": how}, "revert": True}
    assert shared.api("tasks?wait=60s", {"commands": [stage]})["reverted"]
    assert shared.notes(how) == ["charge", "refund"]


def test_a_task_that_outlasts_a_successful_call_is_cancelled_with_a_warning(shared):
    shared.result("forget")
    assert shared.notes("forgotten") == ["ended"]
    shared.server.logged("forget.<locals>.forever` still ran")


@pytest.mark.parametrize(
    ("how", "kind", "retries"),
    [
        ("negative", "Failure", 1),
        ("nan", "Failure", 1),
        ("words", "Failure", 1),
        ("subclass", "Declined", 0),
        ("frozen", "Frozen", 0),
        *[("group", "card", 0)] * (sys.version_info >= (3, 11)),
        ("mute", "Mute", 1),
        ("base", "Odd", 1),
        ("cancelled", "CancelledError", 1),
        ("long", "ValueError", 1),
    ],
)
def test_any_exception_is_the_calls_own_error_with_its_own_frames(shared, how, kind, retries):
    ended = failure(shared.enqueue("raises", {"max_retries": 1, "retry_delay": 0}, how=how))
    assert (ended["error"]["type"], ended["retries"]) == (kind, retries)
    traceback = ended["error"]["details"]["traceback"]
    assert 'unruly.py", line' in traceback and "baton_tasks/" not in traceback


@pytest.mark.parametrize("how", ["date", "datetime", "timedelta"])
def test_retry_after_takes_a_time(shared, how):
    handle = shared.enqueue("raises", {"max_retries": 1}, how=how)
    until(lambda: handle.get()["status"] == "FAILED")
    assert handle.get()["next_run"][:4] in ("2099", "2100")


@pytest.mark.parametrize("how", ["close", "detach", "none", "fork"])
def test_no_call_spoils_or_sees_another(shared, how):
    assert [shared.result("spoil", how=how) for _ in range(3)] == [["nobody", shared.pid]] * 3


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_handler_can_use_a_process_pool(shared, method):
    assert shared.result("processes", method=method) == 49


def test_a_failure_keeps_its_own_details_and_its_traceback_is_logged(shared):
    handle = shared.enqueue("raises", how="details")
    assert failure(handle)["error"]["details"] == {"code": 51}
    shared.server.logged(f"`raises` of task {handle.id} failed")
    shared.server.logged("Failure: busy")


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver", "os.fork"])
def test_the_processes_of_a_failed_call_are_killed(shared, method):
    assert failure(shared.enqueue("orphan", method=method))["error"]["type"] == "ValueError"
    until(lambda: not is_running(shared.notes(method)[0]))


def test_a_process_pool_outlives_the_failed_call_that_started_it(shared):
    child = failure(shared.enqueue("use_pool", fails=True))["error"]["message"]
    assert [shared.result("use_pool", fails=False) for _ in range(5)] == [int(child)] * 5


@pytest.mark.parametrize("command", ["true", "exit 3", "kill -9 $$"])
def test_os_system_gives_its_usual_status(shared, command):
    assert shared.result("system", command=command) == os.system(command)


def test_a_cancelled_calls_programs_are_killed_however_it_started_them(project):
    project.dev("unruly:app", "--processes", 1)
    # While it runs the process is not replaced, which would end them in any case.
    other = project.enqueue("poll")
    project.noted("polling")
    for how in ("executor", "submit", "system", "thread"):
        handle = project.enqueue("run_program", how=how)
        (child,) = project.noted(how)
        assert handle.cancel()
        until(lambda child=child: not is_running(child))
    assert other.get()["attempt"] == 1 and project.notes("polling") == ["began"]


CROWDED = """
import asyncio, functools
from baton_tasks import Baton

app, arrived = Baton("shop"), []

@app.middleware
async def around(ctx):
    yield

async def crowd():
    arrived.append(1)
    while len(arrived) < 32:
        await asyncio.sleep(0.01)
    return await asyncio.to_thread(len, arrived)

app.task(functools.wraps(crowd)(lambda: crowd()))

@app.task
def exhausted():
    next(iter([]))
"""


def test_plain_handlers_inside_async_middleware_neither_starve_nor_hang(project):
    project.write("crowded.py", CROWDED)
    project.dev("crowded:app", "--processes", 1)
    assert [each.result(PATIENCE) for each in [project.enqueue("crowd") for _ in range(32)]] == [32] * 32
    assert "StopIteration" in failure(project.enqueue("exhausted"))["error"]["message"]


def test_an_integer_too_long_for_python_fails_alone_with_the_cause(shared):
    shared.write("task.json", f'{{"commands": [{{"method": "same", "params": {{"value": {"9" * 5000}}}}}]}}')
    assert "invalid_params" in shared.run("baton", "submit", "task.json", "--wait", code=1)


def test_leaving_or_stopping_the_loop_affects_that_call_alone(project):
    project.dev("unruly:app")
    pid = project.result("pid")
    for name in ("leave", "leave_in_a_task"):
        assert failure(project.enqueue(name))["error"]["message"] == "the handler called sys.exit(3)"
    assert project.result("stop_the_loop") is None and project.result("pid") == pid


def test_a_handler_that_blocks_the_loop_is_shown_and_plain_ones_go_on(project):
    dev = project.dev("unruly:app")
    hog = project.enqueue("hog")
    dev.logged(f"the handler `hog` of task {hog.id}: it is blocking the event loop")
    assert "in hog" in dev.log and project.result("same", value=1) == 1
    project.write("gate")
    hog.result(PATIENCE)


def test_a_plain_handler_sees_that_it_is_cancelled(project):
    project.dev("unruly:app")
    pid, handle = project.result("pid"), project.enqueue("poll")
    project.noted("polling")
    handle.cancel()
    assert project.noted("polling", 2) == ["began", "saw it"] and project.result("pid") == pid


DJANGO = """
import os, django
from django.conf import settings
from psycopg.conninfo import conninfo_to_dict

given = conninfo_to_dict(os.environ["URL"])
database = {"NAME": given["dbname"], "USER": given["user"], "HOST": given["host"], "PORT": given["port"]}
settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "CONN_MAX_AGE": 600, **database}})
django.setup()

from asgiref.sync import sync_to_async
from django.db import connection
from baton_tasks import Baton, Worker

def plain():
    with connection.cursor() as cursor:
        cursor.execute("SELECT 1")
        return cursor.fetchone()[0]

async def awaited():
    return await sync_to_async(plain)()

app, worker = Baton("shop"), Worker()
for function in (plain, awaited):
    app.task(worker.method(function))
if __name__ == "__main__":
    worker.run()
"""


@pytest.mark.parametrize("target", ["unruly:app", "serial.json"])
def test_the_next_call_reconnects_after_the_database_has_dropped_djangos_connection(project, target):
    project.servers()
    project.write("unruly.py", DJANGO)
    project.write("serial.json", SERIAL)
    project.dev(target, "--concurrency", 1, URL=project.database_url)
    others = "datname = current_database() AND pid <> pg_backend_pid()"
    for name in ["plain", "plain", "awaited", "awaited"]:
        assert project.result(name) == 1
        with psycopg.connect(project.database_url) as sql:
            sql.execute(f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE {others}")
