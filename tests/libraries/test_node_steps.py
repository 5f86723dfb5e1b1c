"""Durable functions in JavaScript, on one worker process that none of them may cost."""

import os
from urllib.parse import unquote

import pytest
from support import PATIENCE, Project, failure, until

KINDS = ["sleep", "receive", "call", "gather"]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("node")) as project:
        project.listen()
        database = os.environ["BATON_TEST_POSTGRES_URL"]
        project.worker_process = project.dev("steps.mjs", DATABASE=database, MANAGER=project.url)
        pid = project.result("pid")
        yield project
        assert project.result("pid") == pid, "no handler has cost the process"
        assert "was not caught" not in project.worker_process.log


def notes(project, handle):
    return project.notes(f"{handle.id}.notes")


def names(project, handle):
    return [step["name"] for step in project.api(f"tasks/{handle.id}/steps")["steps"]]


def reaches(handle, status, wait=None):
    def is_there(task):
        return task["status"] == status and (not wait or wait in [each["name"] for each in task["waits"]])

    until(lambda: is_there(handle.get()))


def send(project, id, value="yes", name="go"):
    project.api(f"tasks/{id}/message?name={name}", value)


def test_steps_and_each_kind_of_wait(project):
    handle = project.enqueue("order")
    reaches(handle, "WAITING", "approval")
    send(project, handle.id, [3, 2, 1], "approval")
    assert handle.result(PATIENCE) == {"key": "-charge%20%C3%A9", "doubled": [6, 4, 2], "last": 12}
    assert names(project, handle) == ["charge é", "cool-off", "until", "approval", "all", "one"]
    assert notes(project, handle) == ["charge"]
    assert project.notes(f"{handle.id}.thrown") == ["suspended"] * (handle.get()["attempt"] - 1)
    assert handle.id not in project.worker_process.log


def test_a_replay_sees_just_what_the_first_run_saw(project):
    handle = project.enqueue("values")
    handle.result(PATIENCE)
    first, nothing, *replayed = notes(project, handle)
    assert replayed == [first, nothing] and nothing == "null"
    assert "1180591620717411303424n, 1152921504606847000, 0.1, 1e-7" in unquote(first)


def test_a_handle_sends_messages_and_lists_steps(project):
    project.write(
        "client.mjs",
        """
        import { app } from "./steps.mjs";
        const handle = await app.remote("order").enqueue({}, { id: "a/b?" + process.pid, enabled: false });
        console.log(JSON.stringify(await handle.steps()));
        await handle.cancel();
        await handle.send("approval", [1]).catch((error) => console.log(error.name, error.status));

        const order = await app.remote("order").enqueue();
        await order.send("another & name", "ignored");
        for (const n of [5, 6]) await order.send("approval", [n], { idempotencyKey: "once" });
        console.log((await order.result({ timeout: 60 })).last);
        await order.send("approval", [7], { idempotencyKey: "once" });
        console.log(JSON.stringify((await order.steps()).slice(3).map((step) => [step.name, step.result])));
        """,
    )
    steps = '[["approval",[5]],["all",[10]],["one",20]]'
    assert project.run("node", "client.mjs").splitlines() == ["[]", "Refused 409", "20", steps]


def test_a_waits_error_can_be_caught_and_is_otherwise_permanent(project):
    kind, status, id = project.result("subtask_fails", catches=True)
    assert (kind, status) == ("negative", "FAILED") and project.api(f"tasks/{id}")["error"]["type"] == "negative"
    for name, kind in [("subtask_fails", "subtask_failed"), ("impatient", "timeout")]:
        ended = failure(project.enqueue(name, {"max_retries": 3}))
        assert (ended["error"]["type"], ended["retries"]) == (kind, 0)


def test_a_timeout_that_races_its_message_has_one_outcome_and_loses_nothing(project):
    handles = project.app.enqueue_all(project.app.remote("racing").prepare() for _ in range(60))
    for number, handle in enumerate(handles):
        if number == len(handles) - 1:
            until(lambda handle=handle: names(project, handle))
        send(project, handle.id, number)
    for number, handle in enumerate(handles):
        when, message = handle.result(PATIENCE)
        assert message == number and names(project, handle) == {"in time": ["go"], "late": ["go", "go#2"]}[when]
    assert when == "late"


@pytest.mark.parametrize("how", ["return", "throw", "step", "loop", "hang"])
def test_a_swallowed_suspension_still_waits(project, how):
    handle = project.enqueue("swallow", how=how)
    reaches(handle, "WAITING", "go")
    assert names(project, handle) == []
    send(project, handle.id)
    assert handle.result(PATIENCE) == "yes" and notes(project, handle) == ["after"]


@pytest.mark.parametrize(("how", "result"), [("all", "yes"), ("allSettled", {"status": "fulfilled", "value": "yes"})])
def test_waits_let_the_steps_beside_them_end(project, how, result):
    handle = project.enqueue("beside", how=how)
    project.noted(f"{handle.id}.notes")
    project.write(f"{handle.id}.a")
    reaches(handle, "WAITING", "go")
    assert notes(project, handle) == ["a", "b", "finally"]
    send(project, handle.id)
    assert handle.result(PATIENCE) == result and names(project, handle) == ["a", "b", "go"]


@pytest.mark.parametrize("what", ["plain step", "async step", "subtask"])
def test_a_failure_beside_a_wait_is_not_lost_in_a_slow_finally(project, what):
    ended = failure(project.enqueue("fails_beside", what=what))
    assert ended["error"]["type"] == ("subtask_failed" if what == "subtask" else "refused")


def test_a_wait_that_comes_after_a_failure_is_kept(project):
    handle = project.enqueue("makes_amends")
    assert failure(handle)["error"]["type"] == "refused" and names(project, handle) == ["undo"]


def test_a_race_has_the_same_winner_in_a_replay(project):
    handle = project.enqueue("race")
    project.noted(f"{handle.id}.notes", 2)
    project.write(f"{handle.id}.slow")
    reaches(handle, "WAITING", "go")
    send(project, handle.id)
    assert handle.result(PATIENCE) == "yes" and notes(project, handle) == ["slow", "quick", "quick"]


@pytest.mark.parametrize("what", ["query", "request"])
def test_outside_work_beside_a_wait_gets_to_its_step_and_then_holds_no_slot(project, what):
    handle = project.enqueue("outside", what=what)
    reaches(handle, "WAITING", "go")
    assert names(project, handle) == ["ask"]
    send(project, handle.id)
    assert handle.result(PATIENCE) == "yes" and project.notes(f"{handle.id}.thrown") == ["suspended"] * 2


def test_a_wait_behind_a_new_promise_holds_its_slot_until_the_timeout_and_still_works(project):
    handle = project.enqueue("wrapped", {"max_exec_timeout": 0.5})
    reaches(handle, "WAITING", "go")
    send(project, handle.id)
    assert handle.result(PATIENCE) == "yes" and handle.get()["retries"] == 0


def test_a_race_with_outside_work_that_outlasts_the_call_is_refused(project):
    error = failure(project.enqueue("undecided", {"max_exec_timeout": 0.5}))["error"]
    assert error["type"] == "invalid_step" and "ctx.first" in error["message"]


def test_what_a_step_logs_is_in_the_tasks_log(project):
    handle = project.enqueue("logging")
    handle.result(PATIENCE)
    until(lambda: len(handle.logs()) >= 3)
    inside, still, after = [(entry["level"], entry["message"]) for entry in handle.logs()]
    assert (inside, still) == (("info", "inside"), ("warning", "still inside")) and after[1] == "after the wait"


def test_the_first_wait_of_a_task_that_has_had_only_steps_costs_no_retry_and_repeats_no_step(project):
    for handle in project.app.enqueue_all(project.app.remote("seldom").prepare() for _ in range(300)):
        handle.result(PATIENCE)
    handle = project.enqueue("seldom", waits=True)
    reaches(handle, "WAITING", "go")
    task = handle.get()
    assert (notes(project, handle), task["attempt"], task["retries"], task["restarts"]) == (["a", "b"], 2, 0, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_cancelling_at_a_wait(project, kind):
    handle = project.enqueue("waits", kind=kind)
    reaches(handle, "WAITING")
    assert handle.cancel() and failure(handle)["status"] == "CANCELLED"
    if kind in ("call", "gather"):
        until(lambda: project.api(f"tasks/{handle.id}-child")["status"] == "CANCELLED")
    assert notes(project, handle) == names(project, handle) == ["before"]


@pytest.mark.parametrize("kind", KINDS)
def test_pausing_at_a_wait(project, kind):
    handle = project.enqueue("waits", kind=kind)
    reaches(handle, "WAITING")
    project.api(f"tasks/{handle.id}/pause", method="POST")
    if kind == "receive":
        send(project, handle.id)
    elif kind != "sleep":
        send(project, f"{handle.id}-child")
        until(lambda: project.api(f"tasks/{handle.id}-child")["done"])
    assert handle.get()["status"] == "PAUSED" and notes(project, handle) == ["before"]
    project.api(f"tasks/{handle.id}/resume", method="POST")
    if kind == "sleep":
        reaches(handle, "WAITING")
        assert notes(project, handle) == ["before"]
    else:
        handle.result(PATIENCE)
        assert notes(project, handle) == ["before", "after"]


def test_a_pause_in_a_step_holds_back_the_next_one_only_until_the_task_is_resumed(project):
    handle = project.enqueue("asking")
    project.noted(f"{handle.id}.notes")
    project.api(f"tasks/{handle.id}/pause", method="POST")
    # The executor has heard of the pause by the time that it has run a later task.
    project.result("pid")
    project.write(f"{handle.id}.first")
    reaches(handle, "PAUSED")
    project.noted(f"{handle.id}.thrown")
    assert notes(project, handle) == ["first"]
    project.api(f"tasks/{handle.id}/resume", method="POST")
    reaches(handle, "WAITING", "go")
    assert notes(project, handle) == ["first", "ask"]


def test_nothing_is_recorded_or_run_after_a_cancel(project):
    handle = project.enqueue("deaf")
    project.noted(f"{handle.id}.notes")
    handle.cancel()
    assert project.noted(f"{handle.id}.thrown") == ["AbortError"]
    assert (notes(project, handle), names(project, handle)) == (["deaf"], [])


def test_retries_count_from_the_last_step(project):
    handle = project.enqueue("flaky")
    handle.result(PATIENCE)
    assert notes(project, handle) == [f"{name} {state}" for name in "abc" for state in ("0 false", "1 true")]


def test_a_revert_cannot_have_steps(project):
    task = project.api("tasks?wait=60s", {"commands": [{"method": "undone", "revert": True}]})
    assert project.notes(f"{task['id']}.notes") == ["a revert cannot have steps, such as `undo`"]
