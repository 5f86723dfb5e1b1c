"""Which call is blamed for an error in a callback, when calls share a connection."""

import os

import pytest
from support import PATIENCE, failure


@pytest.fixture
def dev(project):
    return project.dev("pooled.mjs", DATABASE=os.environ["BATON_TEST_POSTGRES_URL"])


@pytest.fixture
def good(project, dev):
    """A call that has opened the connection, and stays open until the file `gate` exists."""
    handle = project.enqueue("good")
    project.noted("began")
    return handle


def attempts_to_finish(project, handle):
    project.write("gate")
    assert handle.result(PATIENCE) == "ok" and handle.get()["retries"] == 0
    return handle.get()["attempt"]


@pytest.mark.parametrize("how", ["query", "timer"])
def test_an_exception_among_several_calls_fails_the_one_that_throws_it_alone(project, good, how):
    assert failure(project.enqueue("bad", how=how))["error"]["type"] == "TypeError"
    assert attempts_to_finish(project, good) == 2


def test_an_exception_on_an_earlier_calls_connection_fails_the_only_open_call(project, good):
    assert attempts_to_finish(project, good) == 1
    ended = failure(project.enqueue("bad", how="query"))
    assert (ended["error"]["type"], ended["attempt"]) == ("TypeError", 1)
    assert project.result("good") == "ok", "the connection that was never given back holds up no later call"


def test_a_rejection_on_a_shared_connection_does_not_fail_the_call_that_opened_it(project, dev, good):
    project.enqueue("bad", how="async")
    dev.logged("no call is known to be its cause: TypeError")
    assert attempts_to_finish(project, good) == 1


def test_an_exception_that_an_ended_call_has_left_behind_fails_no_other(project, dev, good):
    project.result("litter")
    dev.logged("after the handler `litter`")
    assert attempts_to_finish(project, good) == 1


def test_an_exception_that_cancelling_sets_off_harms_no_other_call(project, dev, good):
    cancelled = project.enqueue("good")
    project.noted("began", 2)
    project.write("touchy")
    cancelled.cancel()
    assert failure(cancelled)["error"]["type"] == "cancelled"
    assert attempts_to_finish(project, good) == 1
