"""Durable functions on the real programs: at their limits, through outages, and while they linger."""

import time

import pytest
import redis
from scenario_places import LANGUAGES, TARGETS, Real
from scenario_play import Function
from support import PATIENCE, failure, until

MIB = 1 << 20


@pytest.fixture
def place(tmp_path, language):
    with Real(tmp_path, language) as place:
        place.project.manager()
        yield place


def redis_of(project):
    return redis.Redis.from_url(project.environment["BATON_REDIS_URL"])


@pytest.mark.parametrize("language", ["async"])
def test_a_task_that_ends_shows_the_messages_that_it_did_not_read(place):
    place.executor()
    messages = [["m", 1], ["other", {"a": None}], ["m", 2], ["m", 3]]
    function = Function(place, [{"receive": "m"}], before=[{"send": each} for each in messages])
    assert function.result() == [1] and function.get()["unread_messages"] == 3
    expected = [{"name": name, "message": message} for name, message in messages[1:]]
    assert place.request("GET", f"tasks/{function.id}/messages") == {"messages": expected}


@pytest.mark.parametrize("language", ["async", "rust"])
def test_time_that_a_step_waits_for_redis_does_not_count_against_the_timeout(place):
    place.executor()
    function = Function(place, [{"loop": 20, "do": [{"step": "page", "ms": 100}]}], {"max_exec_timeout": 3})
    function.until(lambda _: len(function.trace().ran) >= 3, "three steps have begun")
    with redis_of(place.project) as server:
        port = server.get_connection_kwargs()["port"]
        server.shutdown(save=True)
    time.sleep(6)
    place.project.start("redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "")
    assert function.result() == [[["page"]] * 20]
    assert function.get()["retries"] == 0


@pytest.mark.parametrize("language", LANGUAGES)
def test_the_results_of_a_gather_can_be_larger_than_one_result(place):
    place.executor()
    tags = [letter * (MIB // 8) for letter in "abc"]
    gather = {"gather": "all", "tasks": [[{"loop": 16, "do": [{"step": "part", "tag": tag}]}] for tag in tags]}
    # The failure keeps the gather's value out of the function's own result, and the sleep has it replayed.
    program = [{"try": [gather, {"step": "discard", "fails": 1}], "catch": [{"sleep": "rest", "for": 0.01}]}]
    function = Function(place, program)
    assert function.result() == [["declined", [None]]]
    is_whole = [saw[0][1] == [[[[tag]] * 16] for tag in tags] for saw in function.trace().calls[1:]]
    assert len(is_whole) >= 2 and all(is_whole)


APP = """
    from pathlib import Path

    from baton_tasks import Baton, Context, Permanent

    app = Baton("shop")

    @app.task
    def part(n: int) -> int:
        with open("parts", "a") as notes:
            notes.write(f"{n}\\n")
        if n == 2 and not Path("mended").exists():
            raise Permanent("it is broken")
        return 10 * n

    @app.task
    def whole(ctx: Context) -> list[int]:
        return ctx.gather("parts", [part.prepare(n) for n in range(4)])

    @app.task
    def parent(ctx: Context) -> int:
        return ctx.call("child", part.using(id="own").prepare(2))

    @app.task
    def heavy(ctx: Context) -> int:
        total = sum(len(ctx.step("page", lambda: "x" * 2_000_000)) for _ in range(18))
        ctx.receive("go")
        return total
"""


def deploy(project, *arguments):
    project.write("shop.py", APP)
    project.manager(*arguments)
    project.worker("shop:app")


def test_a_retry_keeps_the_results_of_subtasks_whose_own_retention_has_passed(project):
    deploy(project, "--set", "retention=1s", "--set", "failure_retention=14d")
    handle = project.enqueue("whole")
    assert failure(handle)["error"]["type"] == "subtask_failed"
    later = project.enqueue("part", n=9)
    until(lambda: not project.api(f"tasks/{later.id}"))
    project.write("mended")
    assert project.api(f"tasks/{handle.id}/retry", {})
    assert handle.result(PATIENCE) == [0, 10, 20, 30]
    assert sorted(project.notes("parts")) == ["0", "1", "2", "2", "3", "9"]


def test_running_again_from_a_step_runs_its_failed_subtask_that_has_its_own_id(project):
    deploy(project)
    handle = project.enqueue("parent")
    assert failure(handle)["error"]["type"] == "subtask_failed"
    project.write("mended")
    project.run("baton", "retry", handle.id, "--from-step", "child")
    assert handle.result(PATIENCE) == 20 and project.api("tasks/own")["status"] == "FINISHED"


def test_steps_that_redis_cannot_hold_at_once_run_or_fail_alone_and_say_why(project):
    deploy(project)
    with redis_of(project) as server:
        server.config_set("maxmemory", "30mb")
    handle = project.enqueue("heavy")
    until(lambda: handle.get()["status"] == "WAITING")
    handle.send("go")
    beside = [project.enqueue("part", n=1) for _ in range(20)]
    task = handle.get(wait=PATIENCE)
    assert task["done"], f"it is {task['status']}, in attempt {task['attempt']}"
    assert task["result"] == [36_000_000] or "maxmemory" in task["error"]["message"]
    assert [each.result(PATIENCE) for each in beside] == [10] * 20 and project.result("part", n=3) == 30


def lingering(place):
    """A function that has gone on in place once, and lingers again."""
    program = [{"receive": "m"}, {"step": "a"}, {"receive": "m"}, {"step": "b"}]
    function = Function(place, program, {"linger": "1h", "max_restarts": 0})
    function.waits("m")
    function.send("m", 1)
    function.waits("m#2")
    assert len(function.trace().calls) == 1
    return function


def check_goes_on(function, calls=2):
    assert function.get()["status"] == "WAITING"
    function.send("m", 2)
    assert function.result() == [1, "a", 2, "b"]
    task, trace = function.get(), function.trace()
    assert (task["retries"], task["restarts"], trace.ran, len(trace.calls)) == (0, 0, ["a", "b"], calls)
    trace.check_replays()


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_function_that_lingers_gives_up_the_only_slot_to_another_task(place):
    place.executor(concurrency=1)
    function = lingering(place)
    assert Function(place, [{"step": "other"}]).result() == ["other"]
    # In Rust it is in no worker process, and takes no slot that it would have to give up.
    check_goes_on(function, calls=1 if place.language == "rust" else 2)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_function_that_lingers_does_not_hold_up_a_worker_that_is_stopped(place):
    executor = place.executor(shutdown_grace="1h")
    function = lingering(place)
    executor.stop()
    place.executor()
    check_goes_on(function)


@pytest.mark.parametrize("language", TARGETS)
def test_a_function_that_lingers_survives_its_worker_process(place):
    place.executor()
    function = lingering(place)
    killed = place.workers()
    place.kill_workers()
    until(lambda: set(place.workers()) - set(killed))
    check_goes_on(function)


@pytest.mark.parametrize("language", LANGUAGES)
def test_a_function_that_lingers_survives_its_executor(place):
    place.executor(ping_interval="1s")
    function = lingering(place)
    place.kill_executor()
    place.executor()
    check_goes_on(function)
