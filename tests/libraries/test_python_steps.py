"""Durable functions in Python, async and plain, on one worker process that none of them may cost."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import Request, urlopen

import pytest
from python_steps import KINDS, let_through, names, notes, reaches, waits, with_handlers
from support import PATIENCE, Project, failure, until

from baton_tasks import Baton, Refused

WAITS = ["sleep", "receive", "call", "gather"]


@pytest.fixture(scope="module", params=KINDS)
def project(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("steps")) as project:
        project.server = with_handlers(project, request.param).dev("durable:app", "--processes", 1)
        pid = project.result("pid")
        yield project
        assert project.result("pid") == pid, "no handler has cost the process"
        assert "never" not in project.server.log


def act(project, handle, action, body=None):
    return project.api(f"tasks/{handle.id}/{action}", body, "POST")


def test_steps_and_each_kind_of_wait(project):
    handle = project.enqueue("order")
    reaches(handle, "WAITING", "approval")
    handle.send("approval", 5)
    assert handle.result(PATIENCE) == "[Decimal('1.10'), [Decimal('6'), Decimal('4'), Decimal('2')], [], Decimal('10')]"
    assert names(handle) == ["charge", "cool-off", "until", "approval", "all", "one"]
    assert handle.steps()[0]["result"] == {"total": "1.10", "items": [3, 2, 1]}
    assert notes(project, handle) == ["charge"] and handle.get()["retries"] == 0


def test_a_replay_sees_just_what_the_first_run_saw(project):
    handle = project.enqueue("values")
    handle.result(PATIENCE)
    assert notes(project, handle) == [f"[Charge(total=Decimal('1.10'), items=({2**70},)), ['1.10', {{'1': 2}}]]"] * 2


def test_each_step_has_its_own_key_which_a_retry_keeps(project):
    handle = project.enqueue("keys")
    key = handle.result(PATIENCE)
    assert notes(project, handle) == [f"{key}-pay%20%C3%A9"] * 2 + [f"{key}-pay%20%C3%A9%232"]


def test_early_messages_are_kept_in_order_and_a_repeated_one_counts_once(project):
    handle = project.enqueue("messages", count=4)
    handle.send("another & name", "ignored")
    for message, key in [(1, "once"), (2, "once"), (3, None), (3, None), (None, None)]:
        handle.send("go", message, idempotency_key=key)
    let_through(project, handle, "first")
    assert handle.result(PATIENCE) == [1, 3, 3, None]
    assert names(handle) == ["first", "go", "go#2", "go#3", "go#4"]
    handle.send("go", 1, idempotency_key="once")
    with pytest.raises(Refused, match="FINISHED"):
        handle.send("go", 1)


def test_a_message_that_does_not_fit_its_type_fails_the_task(project):
    handle = project.enqueue("order", {"max_retries": 3})
    handle.send("approval", "yes")
    ended = failure(handle)
    assert (ended["error"]["type"], ended["retries"]) == ("invalid_message", 0)


def test_a_timeout_that_races_its_message_has_one_outcome_and_loses_nothing(project):
    racing = project.app.remote("racing")
    handles = project.app.enqueue_all(racing.prepare(timeout=each) for each in [3600, *[0.1] * 40])
    for number, handle in enumerate(handles):
        if handle is handles[-1]:
            until(handle.steps)
        time.sleep(0.005)
        handle.send("go", number)
        handle.send("go", "the next")
    outcomes = []
    for number, handle in enumerate(handles):
        when, *taken = handle.result(PATIENCE)
        assert taken == [number, "the next"] and set(notes(project, handle)) == {when}
        assert len(handle.steps()) == {"in time": 2, "late": 3}[when]
        outcomes.append(when)
    assert (outcomes[0], outcomes[-1]) == ("in time", "late")


@pytest.mark.parametrize("how", ["return", "raise", "step"])
def test_a_swallowed_suspension_still_waits(project, how):
    handle = project.enqueue("swallow", how=how)
    reaches(handle, "WAITING", "go")
    assert names(handle) == []
    handle.send("go", "yes")
    assert handle.result(PATIENCE) == "yes" and notes(project, handle) == ["after"]


def test_steps_run_side_by_side(project):
    handle = project.enqueue("side_by_side")
    notes(project, handle, 3)
    for count, name in enumerate("cab", 1):
        let_through(project, handle, name)
        until(lambda count=count: len(handle.steps()) == count)
    assert handle.result(PATIENCE) == ["a", "b", "c"] and names(handle) == ["c", "a", "b"]


def test_a_wait_lets_the_steps_beside_it_end(project):
    handle = project.enqueue("beside")
    notes(project, handle, 1)
    let_through(project, handle, "a")
    reaches(handle, "WAITING", "go")
    assert notes(project, handle) == ["a", "b", "finally"]
    handle.send("go", "yes")
    assert handle.result(PATIENCE) == ["yes", "b"] and names(handle) == ["a", "b", "go"]


def test_waits_side_by_side_are_open_together(project):
    handle = project.enqueue("two_waits")
    reaches(handle, "WAITING")
    assert sorted(waits(handle)) == ["one", "two"]
    handle.send("two", 2)
    handle.send("one", 1)
    assert handle.result(PATIENCE) == [1, 2]


@pytest.mark.parametrize("kind", WAITS)
def test_cancelling_at_a_wait(project, kind):
    handle = project.enqueue("waits", kind=kind)
    reaches(handle, "WAITING")
    assert handle.cancel() and failure(handle)["status"] == "CANCELLED"
    if kind in ("call", "gather"):
        reaches(project.app.remote("child").handle(f"{handle.id}-child"), "CANCELLED")
    assert notes(project, handle) == names(handle) == ["before"]


@pytest.mark.parametrize("kind", WAITS)
def test_pausing_at_a_wait(project, kind):
    handle = project.enqueue("waits", kind=kind)
    reaches(handle, "WAITING")
    act(project, handle, "pause")
    if kind == "receive":
        handle.send("go")
    elif kind != "sleep":
        child = project.app.remote("child").handle(f"{handle.id}-child")
        child.send("go")
        child.result(PATIENCE)
    assert handle.get()["status"] == "PAUSED" and notes(project, handle) == ["before"]
    act(project, handle, "resume")
    if kind == "sleep":
        reaches(handle, "WAITING")
        assert notes(project, handle) == ["before"]
    else:
        handle.result(PATIENCE)
        assert notes(project, handle) == ["before", "after"]


def test_a_pause_in_a_step_holds_back_the_next_one_only_until_the_task_is_resumed(project):
    handle = project.enqueue("asking")
    notes(project, handle, 1)
    act(project, handle, "pause")
    # The executor has heard of the pause by the time that it has run a later task.
    project.result("pid")
    let_through(project, handle, "first")
    assert notes(project, handle, 2) == ["first", "finally"]
    reaches(handle, "PAUSED")
    act(project, handle, "resume")
    reaches(handle, "WAITING", "go")
    assert notes(project, handle) == ["first", "finally", "ask", "finally"]


def test_nothing_is_recorded_or_run_after_a_cancel(project):
    handle = project.enqueue("deaf")
    notes(project, handle, 1)
    handle.cancel()
    assert notes(project, handle, 3) == ["first", "CancelledError", "CancelledError"] and names(handle) == []


def test_gather_gives_results_in_order_whichever_ends_first(project):
    handle = project.enqueue("family")
    reaches(handle, "WAITING")
    for n in (2, 0, 1):
        child = project.app.remote("child").handle(f"{handle.id}-{n}")
        child.send("go", n)
        child.result(PATIENCE)
    assert handle.result(PATIENCE) == [0, 1, 2]


def test_gather_runs_only_so_many_at_once(project):
    handle = project.enqueue("few_at_once")
    for count in (2, 3, 4):
        notes(project, handle, count)
        project.result("pid")
        started = notes(project, handle)
        assert len(started) == count
        let_through(project, handle, started[-1])
    let_through(project, handle, *started)
    assert handle.result(PATIENCE) == [0, 1, 2, 3]


def test_a_waits_error_can_be_caught_and_is_otherwise_permanent(project):
    kind, status, id = project.result("subtask_fails", catches=True)
    assert (kind, status) == ("negative", "FAILED") and project.api(f"tasks/{id}")["error"]["type"] == "negative"
    for name, params, kind in [("subtask_fails", {"catches": False}, "subtask_failed"), ("impatient", {}, "timeout")]:
        ended = failure(project.enqueue(name, **params))
        assert (ended["error"]["type"], ended["retries"]) == (kind, 0)


def test_a_retry_by_hand_waits_again_after_a_waits_error(project):
    handle = project.enqueue("impatient")
    failure(handle)
    let_through(project, handle, "patient")
    act(project, handle, "retry")
    reaches(handle, "WAITING", "go")
    project.run("baton", "message", handle.id, "--name", "go", '{"ok": true}')
    assert handle.result(PATIENCE) == {"ok": True}


def test_a_retry_by_hand_keeps_finished_subtasks_and_one_from_their_step_does_not(project):
    handle = project.app.remote("parts").handle("parts")
    let_through(project, handle, "named", "good")
    failure(project.enqueue("parts", {"id": "parts"}))
    let_through(project, handle, "bad")
    for body in (None, {"from_step": "all"}):
        act(project, handle, "retry", body)
        handle.result(PATIENCE)
    assert sorted(notes(project, handle)) == ["bad"] * 3 + ["good"] * 2 + ["named"]


def test_a_message_whose_reply_is_lost_counts_once(project):
    class Relay(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            keys.append(self.headers["Idempotency-Key"])
            with urlopen(Request(project.url + self.path, body, {"Idempotency-Key": keys[-1]})) as reply:
                if len(keys) > 1:
                    self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + reply.read())

    handle, keys = project.enqueue("messages", count=2), []
    with HTTPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        Baton("shop", url=f"http://127.0.0.1:{server.server_port}").remote("messages").handle(handle.id).send("go", 1)
        server.shutdown()
    handle.send("go", 2)
    let_through(project, handle, "first")
    assert handle.result(PATIENCE) == [1, 2] and len(keys) == 2


def test_retries_count_from_the_last_step(project):
    handle = project.enqueue("flaky")
    handle.result(PATIENCE)
    assert notes(project, handle) == [f"{name} {state}" for name in "abc" for state in ("0 False", "1 True")]


def test_a_retry_from_the_first_stage_forgets_the_steps(project):
    handle = project.enqueue("afresh")
    assert failure(handle)["retries"] == 1 and notes(project, handle) == ["a", "a"]


def test_the_time_limit_counts_from_the_last_step(project):
    handle = project.enqueue("slow")
    assert failure(handle)["error"]["type"] == "timeout" and len(handle.steps()) == 16


def test_running_again_from_a_step_keeps_the_earlier_ones_and_the_keys(project):
    handle = project.enqueue("counted")
    handle.result(PATIENCE)
    a, b, c = notes(project, handle)
    act(project, handle, "retry", {"from_step": "b"})
    handle.result(PATIENCE)
    project.run("baton", "retry", handle.id, "--from-step", "c")
    handle.result(PATIENCE)
    assert notes(project, handle) == [a, b, c, b, c, c] and names(handle) == ["a", "b", "c"]
    assert "nothing" in project.run("baton", "retry", handle.id, "--from-step", "nothing", code=2)
    assert all(each[:20] in project.run("baton", "steps", handle.id) for each in (a, b, c))
    assert json.loads(project.run("baton", "steps", handle.id, "--json")) == handle.steps()


@pytest.mark.parametrize(
    ("how", "kind", "cause"),
    [
        ("empty", "invalid_step", "cannot be empty"),
        ("control", "invalid_step", "control characters"),
        ("long", "invalid_step", "255 bytes"),
        ("called", "invalid_step", "takes a function"),
        ("nested", "invalid_step", "`inner` is inside the step `outer`"),
        ("spawn", "invalid_step", "cannot spawn"),
        ("large", "result_too_large", "4 MiB"),
        ("object", "invalid_result", "the step `a`"),
        ("misfit", "invalid_result", "valid integer"),
        ("duration", "invalid_step", "not None"),
        ("words", "invalid_step", "a while"),
        ("unprepared", "invalid_step", "prepare"),
        ("concurrency", "invalid_step", "1 or more"),
        ("crowd", "invalid_step", "4 MiB"),
    ],
)
def test_a_misuse_fails_for_good_and_names_its_cause(project, how, kind, cause):
    handle = project.enqueue("misused", how=how)
    ended = failure(handle)
    assert (ended["error"]["type"], ended["retries"], handle.steps()) == (kind, 0, [])
    assert cause in ended["error"]["message"]


def test_the_results_of_a_gather_can_be_larger_than_one_result(project):
    assert project.result("heavy") == 3 * 2**21


def test_the_results_of_a_run_have_a_limit(project):
    ended = failure(project.enqueue("many", count=30, size=3 * 2**20))
    assert (ended["error"]["type"], ended["retries"]) == ("result_too_large", 0)
    assert "64 MiB" in ended["error"]["message"]
