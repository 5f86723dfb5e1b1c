"""Durable functions in Python, whose workers are killed, stopped and replaced."""

import os
import signal

import pytest
from python_steps import KINDS, let_through, names, notes, reaches, with_handlers
from support import PATIENCE


@pytest.fixture(params=KINDS)
def project(request, project):
    return with_handlers(project, request.param)


def test_a_deploy_adds_removes_and_reorders_steps_under_a_waiting_function(project):
    old = project.dev("durable:app", VERSION="1", STEPS="a b c go d")
    handle = project.enqueue("deployed")
    reaches(handle, "WAITING")
    old.stop()
    project.dev("durable:app", VERSION="2", STEPS="c new a go d")
    handle.send("go", "yes")
    assert handle.result(PATIENCE) == ["c of 1", "new of 2", "a of 1", "yes", "d of 2"]
    assert notes(project, handle) == ["a of 1", "b of 1", "c of 1", "new of 2", "d of 2"]


def test_a_recorded_step_never_runs_again_after_a_kill_between_steps_or_in_one(project):
    project.dev("durable:app")
    handle = project.enqueue("gated", {"max_retries": 2, "retry_delay": 0})

    def kill_after(count):
        pids = [line.split()[1] for line in notes(project, handle, count) if line.startswith("pid")]
        os.kill(int(pids[-1]), signal.SIGKILL)

    kill_after(3)
    notes(project, handle, 5)
    let_through(project, handle, "between")
    kill_after(6)
    notes(project, handle, 9)
    let_through(project, handle, "two")
    handle.result(PATIENCE)
    ran = [line.split()[0] for line in notes(project, handle)]
    assert ran == ["pid", "one", "between", "pid", "between", "two", "pid", "between", "two", "three"]


def test_sigterm_hands_over_at_the_end_of_a_step(project):
    project.manager()
    old = project.worker("durable:app")
    handle = project.enqueue("gated")
    let_through(project, handle, "between")
    notes(project, handle, 4)
    old.terminate()
    old.logged("stopping")
    let_through(project, handle, "two")
    assert old.wait(PATIENCE) == 0 and len(notes(project, handle)) == 4
    project.worker("durable:app")
    last = f"pid {handle.result(PATIENCE)}"
    assert notes(project, handle)[4:] == [last, "between", "three"] and handle.get()["retries"] == 0


def test_a_handler_that_never_ends_after_its_suspension_still_waits(project):
    dev = project.dev("durable:app")
    handles = [project.enqueue("swallow", how=how) for how in ("hang", "loop")]
    for handle in handles:
        reaches(handle, "WAITING", "go")
        assert names(handle) == []
        handle.send("go", "yes")
        assert handle.result(PATIENCE) == "yes" and notes(project, handle) == ["after"]
    dev.logged("does not end")


def test_a_call_goes_to_another_application(project):
    project.manager()
    project.worker("durable:app")
    project.worker("durable:app", APP="depot")
    assert project.result("abroad") == "depot"
