"""Handlers as people write them in JavaScript."""

import pytest
from support import PATIENCE, Project, failure, until


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("node")) as project:
        project.worker_process = project.dev("handlers.mjs")
        pid = project.result("pid")
        yield project
        assert project.result("pid") == pid, "no handler has cost the process"


@pytest.mark.parametrize("name", ["stray", "hasty"])
def test_an_unhandled_rejection_fails_only_its_own_call(project, name):
    other = project.enqueue("wait", gate=name)
    assert failure(project.enqueue(name))["error"]["type"] == "RangeError"
    project.write(name)
    other.result(PATIENCE)
    assert other.get()["attempt"] == 1


def test_a_failure_keeps_its_own_details_and_its_stack_is_logged(project):
    ended = failure(project.enqueue("detailed"))
    assert ended["error"]["details"] == {"left": 0}
    project.worker_process.logged(f"{ended['id']} threw Permanent: no stock")
    project.worker_process.logged("handlers.mjs:")


def test_what_promise_all_leaves_running_ends_before_the_revert(project):
    assert project.api("tasks?wait=60s", {"commands": [{"method": "race", "revert": True}]})["reverted"]
    assert project.notes("order") == ["charge", "refund null"]


@pytest.mark.parametrize(
    ("how", "kind", "message", "retries"),
    [
        ("negative", "Failure", "busy", 1),
        ("group", "card", "half", 0),
        ("long", "TypeError", "row row", 1),
        ("text", "Error", "just text", 1),
        ("nothing", "Error", "undefined", 1),
        ("hostile", "Error", "Error", 1),
    ],
)
def test_whatever_is_thrown_is_the_calls_own_error(project, how, kind, message, retries):
    ended = failure(project.enqueue("odd", {"max_retries": 1, "retry_delay": 0}, how=how))
    assert (ended["error"]["type"], ended["retries"]) == (kind, retries) and message in ended["error"]["message"]
    assert how != "long" or "handlers.mjs" in ended["error"]["details"]["traceback"]


def test_retry_after_takes_an_http_date(project):
    handle = project.enqueue("odd", {"max_retries": 1}, how="date")
    assert until(lambda: handle.get()["status"] == "FAILED") and handle.get()["next_run"][:4] in ("2099", "2100")
