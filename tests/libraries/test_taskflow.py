"""TaskFlow's own tests of a job board, and its own conductors, on Baton's board."""

import os
import subprocess
import sys
import uuid
import zipfile
from datetime import datetime, timedelta, timezone

import pytest
from support import PATIENCE, REPOSITORY, Project, until
from taskflow import exceptions, states, test
from taskflow.jobs.base import JobPriority
from taskflow.persistence import backends
from taskflow.tests.unit.jobs import base
from test_guides import blocks

import baton_tasks
from baton_tasks.taskflow import Board

pytestmark = pytest.mark.xdist_group("taskflow")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Its programs find the board as users' do: by the entry point of the full wheel, whose programs are left empty."""
    with Project(tmp_path_factory.mktemp("taskflow")) as project:
        build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", project.directory]
        for program in ("baton", "baton-manager", "baton-executor"):
            project.write(program)
        subprocess.run(build, cwd=REPOSITORY, env=os.environ | {"BATON_PROGRAMS": str(project.directory)}, check=True)
        with zipfile.ZipFile(next(project.directory.glob("*.whl"))) as wheel:
            wheel.extractall(project.directory / "installed")
        project.environment |= {"PYTHONPATH": "installed", "XDG_CACHE_HOME": str(project.directory / "cache")}
        project.dev()
        yield project


@pytest.fixture
def connect(shared):
    """Each call gives another client of the same new board."""
    name, boards = f"board.{uuid.uuid4()}", []

    def connect(**conf):
        boards.append(Board(name, {"url": shared.url, **conf}))
        boards[-1].connect()
        return boards[-1]

    yield connect
    for board in boards:
        board.close()


class TestTaskFlowsOwn(base.BoardTestMixin, test.TestCase):
    @pytest.fixture(autouse=True)
    def new_board(self, shared):
        self.url = shared.url
        self.client, self.board = self.create_board()

    def create_board(self, persistence=None):
        return None, Board(f"test-{uuid.uuid4()}", {"url": self.url}, persistence=persistence)


def test_the_wheel_has_an_extra_for_each_adapter(shared):
    metadata = next(shared.directory.glob("installed/*.dist-info/METADATA")).read_text().splitlines()
    assert {"Provides-Extra: django", "Provides-Extra: taskflow"} <= set(metadata)


def test_a_killed_conductors_flow_is_finished_by_another_from_the_logbook(shared, request):
    request.addfinalizer(lambda: shared.write("over"))
    id = shared.run("python3", "conductor.py", "post").split()[-1]
    doomed = shared.start("python3", "conductor.py", "doomed")
    shared.noted("forked")
    heir = shared.start("python3", "conductor.py", "heir")
    heir.logged("conducting")
    assert shared.api(f"boards/counting/jobs/{id}")["owner"] == "doomed"

    doomed.kill()
    ended = shared.api(f"tasks/{id}?wait={PATIENCE}s")
    assert (ended["status"], ended["executor_id"]) == ("FINISHED", "heir")
    assert shared.notes("atoms") == ["first doomed 10", "second doomed 11", "second heir 11", "third heir 12"]
    logbooks = backends.fetch({"connection": "dir", "path": str(shared.directory / "logbooks")}).get_connection()
    flow = logbooks.get_flow_details("the-flow")
    assert flow.state == states.SUCCESS and {each.name: each.results for each in flow}["third"] == 13
    heir.kill()


def test_jobs_keep_their_details_and_come_by_priority_and_then_age(connect):
    board, details = connect(), {"store": {"text": "[kws.a]", "large": 2**70}, "book": "mine"}
    priorities = ["LOW", "NORMAL", JobPriority.VERY_HIGH, "very_low", "NORMAL", "HIGH"]
    posted = [board.post(f"job {place}", details=details, priority=each) for place, each in enumerate(priorities)]
    found = list(connect().iterjobs())
    assert found == [posted[place] for place in (2, 5, 1, 4, 0, 3)] == sorted(posted)
    assert (found[0].name, found[0].priority, found[0].details) == ("job 2", JobPriority.VERY_HIGH, details)
    now = datetime.now(timezone.utc).replace(tzinfo=None)
    assert now - timedelta(hours=1) < found[0].created_on <= found[0].last_modified <= now and found[0].book is None


def test_only_the_owner_ends_a_job_and_closing_a_board_returns_its_jobs(shared, connect):
    mine, other = connect(retention="1d"), connect()
    job = mine.post("scan")
    mine.claim(job, "ann")
    for board, who in ((mine, "bob"), (other, "bob"), (other, "ann")):
        for end in (board.consume, board.abandon, board.trash):
            with pytest.raises(exceptions.JobFailure, match="claimed by `ann`"):
                end(job, who)
    mine.close()
    [job] = until(lambda: list(other.iterjobs(only_unclaimed=True)))
    other.claim(job, "bob")
    other.trash(job, "bob")
    assert (job.state, other.find_owner(job), other.job_count) == (states.COMPLETE, None, 0)
    with pytest.raises(exceptions.NotFound):
        other.claim(job, "bob")
    kept = shared.api(f"tasks/{job.uuid}")
    assert (kept["error"]["type"], kept["retention"]) == ("trashed", 86400)


def test_a_job_that_another_program_has_posted_is_listed_too(shared, connect):
    board = connect()
    baton_tasks.Board(baton_tasks.app_name_for(board.name), url=shared.url).post("scan", {"page": 4}, priority=50)
    [job] = board.wait(PATIENCE)
    assert (job.details, job.priority, job.book_uuid) == ({"page": 4}, JobPriority.VERY_HIGH, None)


def test_what_cannot_be_done_is_refused_by_name(shared, connect):
    for conf, cause in (({"hosts": []}, "`hosts`"), ({"port": 6379}, "`port`"), ({"expiry": "long"}, "`expiry`")):
        with pytest.raises(ValueError, match=cause):
            connect(**conf)
    with pytest.raises(exceptions.JobFailure, match="no answer from the manager"):
        connect(url=f"http://127.0.0.1:{shared.port()}", retry_for=0)
    board = connect()
    with pytest.raises(exceptions.JobFailure, match="must be JSON.*datetime"):
        board.post("scan", details={"at": datetime.now()})
    assert board.job_count == 0
    with pytest.raises(ValueError, match="non-empty"):
        board.claim(board.post("scan"), "")


def test_the_guide(shared):
    code = "\n".join(blocks("docs/how-to/taskflow.md", "python"))
    address = shared.url.removeprefix("http://")
    by_uri = f"\nwith boards.backend('my-board', 'baton://{address}?expiry=5') as board: print(board.job_count)"
    shared.write("guide.py", code.replace("127.0.0.1:7420", address) + by_uri)
    assert shared.run("python3", "guide.py", BATON_URL="").splitlines() == ["hello, Ann", "COMPLETE", "0"]
