"""What holds for workers in both languages."""

import contextlib
import os
import signal
import subprocess
import time

from support import PATIENCE, failure, is_running, until

from baton_tasks import Baton, Client

# `timeout` makes a process group of its own, `setsid` leaves the session too, and `env -i` drops the environment.
ESCAPING = """
timeout 600 sh -c 'echo $$ >>children; exec sleep 600' &
(setsid sh -c 'echo $$ >>children; exec sleep 600' &)
(env -i /bin/sh -c 'echo $$ >>children; exec /bin/sleep 600' &)
wait
"""


def waiting(project, count, gate="gate", **options):
    """Starts so many calls, which all stay open until the file `gate` exists."""
    before = len(project.notes("began"))
    handles = project.app.enqueue_all(
        project.app.remote("wait").using(**options).prepare(gate=gate) for _ in range(count)
    )
    project.noted("began", before + count)
    return handles


def finish(project, handles, gate="gate"):
    project.write(gate)
    pids = [handle.result(PATIENCE) for handle in handles]
    assert {(task["retries"], task["restarts"]) for task in (handle.get() for handle in handles)} == {(0, 0)}
    return pids


def descendants(pid):
    listed = subprocess.check_output(["ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "stat="], text=True)
    stats = {int(child): int(parent) for child, parent, state in map(str.split, listed.splitlines()) if state[0] != "Z"}
    found = [pid]
    for each in found:
        found += [child for child, parent in stats.items() if parent == each]
    return found[1:]


def test_one_process_takes_as_many_calls_at_once_as_it_is_told_and_no_more(project, target):
    project.dev(target, "--concurrency", 300)
    handles = waiting(project, 300)
    extra = project.enqueue("pid")
    project.api("tasks?wait=60s", {"commands": [{"method": "_TIMER_", "params": {"timer": 0.3}}]})
    assert not extra.get()["done"]
    assert [executor["slots"] for executor in project.api("executors")["executors"]] == [300]
    assert set(finish(project, handles)) == {extra.result(PATIENCE)}


def test_calls_are_spread_over_the_processes(project, target):
    project.dev(target, "--processes", 3)
    pids = finish(project, waiting(project, 6))
    assert sorted(map(pids.count, set(pids))) == [2, 2, 2]


def test_dev_lists_no_application_of_its_own(project, target):
    project.dev(target)
    project.result("pid")
    assert list(project.api("stats")["apps"]) == ["shop"]


def test_values_come_back_as_they_were(project, target):
    project.dev(target)
    value = ["[0]", "`[id]`", "[kws.x:1]", "é\u2028\0😀", 10**30, -(2**63), 0.1, [], {}, None, '"1' + "9" * 1_000_000]
    assert project.result("same", value=value) == value


def test_cancelling_one_call_runs_its_finally_and_harms_no_other(project, target):
    project.dev(target)
    cancelled, *others = waiting(project, 5)
    (late,) = waiting(project, 1, max_exec_timeout=1)
    assert cancelled.cancel() and not cancelled.cancel()
    assert [failure(each)["error"]["type"] for each in (cancelled, late)] == ["cancelled", "timeout"]
    assert set(project.noted("ended", 2)) == {f"{cancelled.id} true", f"{late.id} true"}
    assert set(finish(project, others)) == {project.result("pid")}
    assert len(project.notes("began")) == 6


def test_a_call_that_will_not_stop_is_killed_once_the_others_have_ended(project, target):
    dev = project.dev(target, BATON_CANCEL_GRACE="200ms")
    others, stubborn = waiting(project, 3), project.enqueue("stubborn")
    old = int(project.noted("stubborn")[0])
    stubborn.cancel()
    dev.logged("the handler `stubborn` did not stop")
    assert project.result("pid") != old and is_running(old)
    assert set(finish(project, others)) == {old}
    until(lambda: not is_running(old))


def test_a_task_that_kills_its_process_fails_alone(project, target):
    project.dev(target)
    others = waiting(project, 5)
    killer = project.enqueue("die", {"max_retries": 1, "retry_delay": 0})
    project.noted("died")
    # They wait alone, and the pool goes on meanwhile.
    alone = [line.split()[0] for line in project.noted("began", 10)[5:]]
    assert len(set(alone)) == len(alone) and project.result("pid") not in map(int, alone)
    finish(project, others)
    ended = failure(killer)
    assert (ended["error"]["type"], ended["retries"]) == ("worker_lost", 1)
    assert len(project.notes("began")) == 10 and len(project.notes("died")) == 3
    assert "runs again alone" in str(project.api(f"tasks/{others[0].id}/history"))


def test_waiting_for_a_process_of_its_own_does_not_time_a_task_out(project, target):
    project.dev(target, "--concurrency", 8)
    first = waiting(project, 7, priority=1)
    failure(project.enqueue("die"))
    project.noted("began", 14)
    # This one takes the last of the spare processes.
    first += waiting(project, 1, priority=1)
    (short,) = waiting(project, 1, gate="early", max_exec_timeout=3)
    project.enqueue("die")
    project.noted("began", 17)
    project.write("early")
    project.api("tasks?wait=60s", {"commands": [{"method": "_TIMER_", "params": {"timer": 5}}]})
    finish(project, [*first, short])


def test_a_handler_that_blocks_is_named_and_gets_no_executor_expelled(project, target):
    manager = project.manager()
    worker = project.worker(target, BATON_PING_INTERVAL="700ms")
    handle = project.enqueue("block")
    handle.result(PATIENCE)
    assert handle.get()["attempt"] == 1 and "expelled" not in manager.log
    assert any("WARN" in line and f"`block` (task {handle.id})" in line for line in worker.log.splitlines())


def test_no_standard_stream_can_disturb_the_protocol(project, target):
    dev = project.dev(target)
    others = waiting(project, 2)
    assert [project.result("noisy") for _ in range(2)] == ["", ""]
    assert set(finish(project, others)) == {project.result("pid")}
    dev.logged('"result": "forged"', times=6)


def test_max_calls_replaces_a_process_gracefully(project, target):
    project.dev(target, BATON_MAX_CALLS="3")
    (first,) = waiting(project, 1)
    # After a pause nothing is read ahead, so the open call must not use up the last call of a later process.
    pids = [time.sleep(0.1) or project.result("pid") for _ in range(6)]
    assert [pids.count(pid) for pid in dict.fromkeys(pids)] == [2, 3, 1]
    assert finish(project, [first]) == pids[:1]
    until(lambda: {f"down {pids[0]}", f"down {pids[2]}"} <= set(project.notes("life")))


def test_max_memory_replaces_a_process_gracefully(project, target):
    project.dev(target, BATON_MAX_MEMORY="250MB")
    assert project.result("pid") == (leaked := project.result("leak"))
    assert project.result("pid") != leaked
    until(lambda: f"down {leaked}" in project.notes("life"))


def test_all_that_a_cancelled_call_has_started_ends(project, target):
    project.dev(target)
    others, handle = waiting(project, 1), project.enqueue("shell", script=ESCAPING)
    children = project.noted("children", 3)
    handle.cancel()
    # What has left its parent cannot be told from another call's, so it ends with the process, once that is idle.
    until(lambda: not all(map(is_running, children)))
    finish(project, others)
    until(lambda: not any(map(is_running, children)))


def test_nothing_outlives_an_executor_that_is_killed(project, target):
    dev = project.dev(target)
    project.enqueue("shell", script=ESCAPING)
    family = project.noted("children", 3) + descendants(dev.pid)
    dev.kill()
    until(lambda: not any(map(is_running, family)))


def test_a_signal_to_every_process_at_once_fails_no_task(project, target):
    project.manager()
    worker = project.worker(target)
    handles = waiting(project, 3)
    child = project.enqueue("shell", script="test -e gate || { echo $$ >>children; exec sleep 600; }")
    project.noted("children")
    until(lambda: child.get()["status"] == "EXECUTED")
    for pid in [worker.pid, *descendants(worker.pid)]:
        # One that was signalled earlier may have ended it.
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGTERM)
    worker.logged("stopping")
    until(lambda: child.get()["status"] != "EXECUTED")
    assert len(set(finish(project, handles))) == 1 and worker.wait(PATIENCE) == 0
    assert len(project.notes("began")) == 3 and project.notes("life")[-1].startswith("down")
    project.worker(target)
    finish(project, [child])


def test_a_signal_that_reaches_the_executor_last_fails_no_task(project, target):
    project.manager()
    worker = project.worker(target)
    child = project.enqueue("shell", script="test -e gate || { echo $$ >>children; exec sleep 600; }")
    (pid,) = project.noted("children")
    os.kill(project.result("pid"), signal.SIGTERM)
    worker.logged("it asked to be")
    os.kill(int(pid), signal.SIGTERM)
    time.sleep(0.05)
    worker.stop()
    project.write("gate")
    project.worker(target)
    finish(project, [child])


def test_a_definitions_retries_hold_for_any_caller_and_each_failure_is_logged_once(project, target):
    dev = project.dev(target)
    until(lambda: project.api("executors")["executors"])
    ended = failure(project.enqueue("flaky"))
    assert (ended["error"]["type"], ended["error"]["message"]) == ("LookupError", "no such order")
    key = f"{ended['job_id']}-0"
    assert project.notes("tries") == [f"0 false {key}", f"1 false {key}", f"2 true {key}"]
    traceback = ended["error"]["details"]["traceback"]
    assert "handlers." in traceback and "sdk/" not in traceback
    warnings = [part for part in dev.log.split("WARN")[1:] if "stage failed" in part]
    assert len(warnings) == 3
    assert all(text in warning for warning in warnings for text in (ended["id"], 'method="flaky"', "handlers."))
    assert failure(project.enqueue("flaky", {"max_retries": 0}))["retries"] == 0


def test_a_handler_can_enqueue_with_the_token_and_spawn(project, target):
    project.dev(target, BATON_TOKEN="only for tests")
    project.app = Baton("shop", url=project.url, token="only for tests")
    assert project.result("chain", value=7) == 7
    parent = project.enqueue("split", values=["[0]", 2])
    parent.result(PATIENCE)
    assert Client(project.url, "only for tests").overall_results(parent.id) == ["[0]", 2]
    assert parent.get()["progress"] == {"fraction": 0.5, "message": "half"}


def test_a_number_that_the_language_cannot_hold_fails_alone(project, target):
    project.dev(target)
    others, number = waiting(project, 1), "1e400" if target.endswith("mjs") else "9" * 5000
    project.write("task.json", f'{{"commands": [{{"method": "same", "params": {{"value": {number}}}}}]}}')
    assert "invalid_params" in project.run("baton", "submit", "task.json", "--wait", code=1)
    assert finish(project, others) == [project.result("pid")]
