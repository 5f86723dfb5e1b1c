"""Durable functions in JavaScript, whose workers are killed, stopped and replaced."""

import os
import shutil
import signal

from support import PATIENCE, REPOSITORY, until


def test_a_deploy_adds_removes_and_reorders_steps_under_a_waiting_function(project):
    old = project.dev("steps.mjs", VERSION="1", STEPS="a b c go d")
    handle = project.enqueue("deployed")
    until(lambda: handle.get()["status"] == "WAITING")
    old.stop()
    project.dev("steps.mjs", VERSION="2", STEPS="c new a go d")
    project.api(f"tasks/{handle.id}/message?name=go", "yes")
    assert handle.result(PATIENCE) == ["c of 1", "new of 2", "a of 1", "yes", "d of 2"]


def test_a_recorded_step_never_runs_again_after_a_kill_between_steps_or_in_one(project):
    project.dev("steps.mjs")
    handle = project.enqueue("gated", {"id": "t", "max_retries": 2, "retry_delay": 0})

    def kill_after(count):
        pids = [line.split()[1] for line in project.noted("t.notes", count) if line.startswith("pid")]
        os.kill(int(pids[-1]), signal.SIGKILL)

    kill_after(3)
    project.noted("t.notes", 5)
    project.write("t.between")
    kill_after(6)
    project.noted("t.notes", 9)
    project.write("t.two")
    handle.result(PATIENCE)
    ran = [line.split()[0] for line in project.notes("t.notes")]
    assert ran == ["pid", "one", "between", "pid", "between", "two", "pid", "between", "two", "three"]


def test_sigterm_hands_a_function_over_at_the_end_of_a_step(project):
    project.manager()
    old = project.worker("steps.mjs")
    project.write("t.between")
    handle = project.enqueue("gated", {"id": "t"})
    first = project.noted("t.notes", 4)[0]
    old.terminate()
    old.logged("stopping")
    project.write("t.two")
    assert old.wait(PATIENCE) == 0 and project.notes("t.notes") == [first, "one", "between", "two"]
    project.worker("steps.mjs")
    second = f"pid {handle.result(PATIENCE)}"
    assert project.notes("t.notes")[4:] == [second, "between", "three"] and handle.get()["retries"] == 0


def test_the_example_of_an_order(project):
    shutil.copytree(REPOSITORY / "examples/typescript", project.directory, dirs_exist_ok=True)
    dev = project.dev("durable.ts")
    assert "is shipped in 2 parcels" in project.run("tsx", "approve.mts")
    assert dev.log.count("charged 1990 cents") == 1


def test_the_example_of_refunds(project):
    shutil.copytree(REPOSITORY / "examples/typescript", project.directory, dirs_exist_ok=True)
    dev = project.dev("refunds.ts")
    assert project.run("tsx", "decide.mts").splitlines() == [
        "order 1 is refunded, as ada approved",
        "the refund of order 2 is withdrawn",
        "the refund of order 3 is late",
    ]
    cancelled = project.enqueue("refund", order=4)
    until(lambda: [wait["name"] for wait in cancelled.get()["waits"]] == ["gate"])
    cancelled.cancel()
    dev.logged("released the money for order 4")
    assert (dev.log.count("paid 1990 cents"), dev.log.count("released the money")) == (1, 3)


def test_the_example_of_pages_survives_a_kill(project):
    shutil.copytree(REPOSITORY / "examples/typescript", project.directory, dirs_exist_ok=True)
    dev = project.dev("pages.ts")
    handle = project.enqueue("importAll")
    dev.logged("page 5 in process")
    os.kill(int(dev.log.partition("page 5 in process ")[2].split()[0]), signal.SIGKILL)
    assert handle.result(PATIENCE) == 2000
    dev.logged("page 20 in process")
    counts = [dev.log.count(f"worker: page {page} in process") for page in range(1, 21)]
    assert counts[:4] == [1] * 4 and min(counts) == 1 and sum(counts) <= 21
