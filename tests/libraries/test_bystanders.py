"""A call that goes wrong costs the others of its pool no failure, no retry and no stall."""

import time

from support import PATIENCE, failure, until
from test_workers import finish, waiting


def test_a_handler_that_blocks_the_loop_for_good_fails_no_other(project, target):
    project.dev(target)
    begun = waiting(project, 10, max_exec_timeout=6)
    guilty = project.enqueue("spin", {"max_exec_timeout": 6})
    project.noted("spinning")
    project.write("gate")
    later = [project.enqueue("wait", {"max_exec_timeout": 6}, gate="gate") for _ in range(10)]
    finish(project, begun + later)
    assert failure(guilty)["error"]["type"] == "timeout"


def test_calls_with_no_timeout_are_freed_when_the_blocker_runs_out_of_time(project, target):
    project.dev(target)
    others = waiting(project, 3, max_exec_timeout="1h")
    guilty = project.enqueue("spin", {"max_exec_timeout": 2})
    project.noted("spinning")
    finish(project, others)
    assert failure(guilty)["error"]["type"] == "timeout"


def test_new_tasks_start_while_long_suspects_run_apart(project, target):
    project.dev(target, "--concurrency", 4)
    long = []
    for _ in range(3):
        long += waiting(project, 3, max_exec_timeout="1h")
        project.enqueue("die")
        until(lambda long=long: all(each.get()["attempt"] > 1 for each in long))
        assert project.result("same", value=1) == 1
    finish(project, long)


def test_many_suspects_share_processes_until_the_guilty_one_is_alone(project, target):
    project.dev(target, "--concurrency", 300)
    long, short = waiting(project, 4, gate="late"), waiting(project, 200)
    killer = project.enqueue("die")
    # All but the killer's new neighbours run again at once, though there are only a few spare processes.
    project.noted("began", 2 * 204 - 26)
    finish(project, short)
    assert failure(killer)["error"]["type"] == "worker_lost"
    finish(project, long, "late")


def test_long_calls_in_replaced_processes_do_not_stop_the_pool(project, target):
    project.dev(target, BATON_MAX_CALLS="2")
    long = []
    for _ in range(7):
        long += waiting(project, 1)
        project.result("pid")
    assert len(set(finish(project, long))) == 7


def test_a_key_is_held_until_its_handler_has_really_stopped(project, target):
    project.dev(target, BATON_CANCEL_GRACE="200ms", BATON_PING_INTERVAL="500ms")
    other = waiting(project, 1)
    first = project.enqueue("outstay", {"concurrency_key": "k", "max_exec_timeout": 0.5}, gate="stop")
    project.noted("key")
    second = project.enqueue("outstay", {"concurrency_key": "k"}, gate="stop")
    # Longer than the manager waits for any other attempt to stop.
    time.sleep(13)
    project.write("stop")
    second.result(PATIENCE)
    assert project.notes("key") == ["taken", "left"] * 2 and failure(first)["error"]["type"] == "timeout"
    finish(project, other)


def test_a_task_that_is_read_ahead_still_expires(project, target):
    project.dev(target, "--concurrency", 2)
    quick = [project.app.remote("same").prepare(value=1)] * 500
    slow = [project.app.remote("wait").prepare(gate="gate")] * 2
    expiring = [project.app.remote("wait").using(expires=4).prepare(gate="gate")] * 20
    handles = project.app.enqueue_all(quick + slow + expiring)
    assert {failure(each)["error"]["type"] for each in handles[-20:]} == {"expired"}
    finish(project, handles[-22:-20])


def test_a_task_of_a_library_waits_for_its_workers(project):
    project.manager()
    patient = project.enqueue("same", {"max_exec_timeout": 1}, value=1)
    assert failure(project.enqueue("same", {"queue_timeout": 2}, value=2))["error"]["type"] == "timeout"
    project.worker("handlers:app")
    assert patient.result(PATIENCE) == 1
