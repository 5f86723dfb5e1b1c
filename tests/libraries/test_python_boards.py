"""The Python library's client of job boards, and its names for other systems' queues."""

import time

import pytest
from support import until
from test_guides import blocks

from baton_tasks import Board, Refused, app_name_for


def test_the_guide(project):
    project.dev()
    project.write("main.py", blocks("docs/reference/boards.md", "python")[0])
    assert project.run("python3", "main.py") == "text\n"


def test_a_claim_is_exclusive_and_its_logbook_goes_to_the_next_owner(project):
    project.dev()
    board = Board("scans", url=project.url)
    id = board.post("ocr", id="a/b?c")["id"]
    with board.claim(id, "ann") as first:
        first.log({"page": 1})
        with pytest.raises(Refused, match="claimed by `ann`"):
            board.claim(id, "bob")
    until(lambda: board.jobs(unclaimed=True, wait=1))
    second = board.claim(id, "bob")
    assert second.job["logbook"] == [{"page": 1}]
    with pytest.raises(Refused, match="not the job's current claim"):
        first.consume()
    second.trash("unreadable")
    assert board.get(id)["error"]["message"] == "unreadable" and board.jobs() == []


@pytest.mark.parametrize("how", ["stop", "end"])
def test_a_claim_outlasts_a_restart_of_the_manager(project, how):
    manager = project.dev()
    board, expiry = Board("scans", url=project.url), 3
    claim = board.claim(board.post("ocr")["id"], "ann", expiry=expiry)
    getattr(manager, how)()
    project.dev()
    time.sleep(expiry + 0.5)
    claim.consume("text")
    assert board.get(claim.job["id"])["result"] == "text"


def test_a_queues_name_becomes_an_applications():
    names = {"mail_2-b": "mail_2-b", "mail.urgent": "mail--urgent", "a:b": "a-3a-b", "邮": "-90ae-"}
    assert {queue: app_name_for(queue) for queue in names} == names
    for bad in ("", "." * 128):
        with pytest.raises(ValueError, match="1 to 255"):
            app_name_for(bad)
