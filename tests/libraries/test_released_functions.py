"""Durable functions that the release b11fe26 left under way, and its libraries as workers. See tests/released."""

import json
import runpy
import shutil
import sqlite3
import urllib.error
import urllib.request
from contextlib import closing, suppress
from types import SimpleNamespace

import psycopg
import pytest
from support import REPOSITORY, until

RELEASED = REPOSITORY / "tests/released"
RECORD = RELEASED / "format-2"
cases = SimpleNamespace(**runpy.run_path(RELEASED / "functions/cases.py"))
MANAGER = "manager_app"


class Deployment:
    def __init__(self, project):
        self.project, self.languages, self.unchecked = project, cases.LANGUAGES, set()
        shutil.copytree(RELEASED / "functions", project.directory, dirs_exist_ok=True)
        project.servers()

    def call(self, method, path, body=None, headers=None):
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"{self.project.url}/v1/{path}", data, headers or {}, method=method)
        with urllib.request.urlopen(request) as reply:
            return json.load(reply)

    def restore(self, database):
        """Gives the keys of the steps that had begun, and what the API showed, by path."""
        dump = (RECORD / f"{database}.sql").read_text()
        if database == "postgres":
            with psycopg.connect(self.project.database_url) as sql:
                sql.execute(dump)
        else:
            with closing(sqlite3.connect(self.project.directory / "stored.db")) as sql:
                sql.executescript(dump)
            self.project.environment["BATON_DATABASE_URL"] = "sqlite://stored.db"
        first, *shown = map(json.loads, (RECORD / f"{database}.jsonl").read_text().splitlines())
        return first["begun"], {each["path"].removeprefix("/v1/"): each["reply"] for each in shown}

    def use_released_libraries(self):
        # They can swap the results of two branches that use one name.
        self.unchecked = {f"{language}-same-names" for language in ("async", "threads", "node")}
        self.project.environment["PYTHONPATH"] = str(RECORD / "python-package")
        library = self.project.directory / "node_modules/baton-tasks"
        library.unlink()
        shutil.copytree(RECORD / "typescript-package", library)
        (library / "node_modules").symlink_to(REPOSITORY / "sdk/typescript/node_modules")
        self.project.run("tsc", "--project", library)

    def manager(self, **environment):
        return self.project.manager("--set", f"main_name={MANAGER}", **environment)

    def executors(self):
        for language, target in {"async": "app:app", "threads": "app:app", "node": "app.mjs"}.items():
            self.project.worker(target, LANGUAGE=language, BATON_MANAGER_NAMESPACE=MANAGER)
        settings = {"manager_namespace": MANAGER, "ping_interval": "20s", "concurrency": 16}
        self.project.write("probe.json", json.dumps([{"cls": "TaskExecutor", "settings": settings}]))
        self.project.start("probe-executor", "--config", "probe.json", "--set", "main_name=rust")

    def functions(self):
        return [(f"{language}-{name}", case) for name, case in cases.CASES.items() for language in self.languages]

    def act(self):
        """Does to each function what it needs in order to end."""
        self.project.write("gate")
        for id, case in self.functions():
            for action in case.after:
                cases.do(self.call, id, action)

    def check_results(self):
        ending = {id: case.result for id, case in self.functions() if case.result and id not in self.unchecked}
        # What has not ended shows in the comparison.
        with suppress(AssertionError):
            for id in ending:
                until(lambda id=id: self.lets_subtasks_end(id))
        tasks = {id: self.call("GET", f"tasks/{id}") for id in ending}
        assert {id: outcome(task) for id, task in tasks.items()} == ending

    def lets_subtasks_end(self, id):
        for subtask in cases.subtasks(self.call, id):
            try:
                cases.do(self.call, subtask["id"], ("go", "go"))
            except urllib.error.HTTPError as refusal:
                with refusal:
                    assert refusal.code in (404, 409)
        return self.call("GET", f"tasks/{id}")["done"]

    def begun(self):
        records = map(json.loads, self.project.notes("record.jsonl"))
        return [record["key"] for record in records if record["event"] == "Begin"]


@pytest.fixture
def deployment(project):
    return Deployment(project)


def outcome(task):
    return task["result"][0] if task["result"] else [task[name] for name in ("status", "error", "waiting_for")]


def as_far_as(old, new):
    """`new`, less the fields that `old` does not have."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: as_far_as(old[name], new[name]) for name in old.keys() & new.keys()}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(as_far_as, old, new))
    return new


@pytest.mark.parametrize("database", ["postgres", "sqlite"])
def test_the_data_opens_whole(deployment, database):
    _, shown = deployment.restore(database)
    # It expels nobody, so that the tasks stay as they were stored.
    deployment.manager(BATON_SUSPEND_AFTER_PINGS="1000000")
    for path, reply in shown.items():
        # The short sleeps are over by now.
        if "-sleeps" not in path:
            assert as_far_as(reply, deployment.call("GET", path)) == reply, path
    for language in cases.LANGUAGES:
        unread = deployment.call("GET", f"tasks/{language}-unread/messages")["messages"]
        assert [(each["name"], each["message"]) for each in unread] == [("y", 2), ("other", 0), ("y", 3)]
        (wait,) = deployment.call("GET", f"tasks/{language}-long-sleep")["waits"]
        (side,) = wait["sides"]
        assert wait["name"] == "nap" and side["until"] > "2100"


@pytest.mark.parametrize(
    ("database", "libraries"), [("postgres", "present"), ("sqlite", "present"), ("postgres", "released")]
)
def test_functions_go_on_and_no_recorded_step_runs_again(deployment, database, libraries):
    before, shown = deployment.restore(database)
    if libraries == "released":
        deployment.use_released_libraries()
    deployment.manager()
    # A retry that comes before any executor leaves time to send the message that had been late.
    deployment.act()
    deployment.executors()
    deployment.check_results()

    after = deployment.begun()
    assert len(after) == len(set(after))
    assert sorted(set(after) & set(before)) == sorted(key for key in before if key.endswith("-gated"))
    for id, _ in deployment.functions():
        kept = [step for step in shown[f"tasks/{id}/steps"]["steps"] if not step.get("error") or "caught" in id]
        assert as_far_as(kept, deployment.call("GET", f"tasks/{id}/steps")["steps"][: len(kept)]) == kept, id
    for language in cases.LANGUAGES:
        job = shown[f"tasks/{language}-receives"]["job_id"]
        assert f"{job}-0-after%20x" in after, "a new step has the key that the release would have given it"


def test_the_released_libraries_run_new_functions_under_the_present_programs(deployment):
    deployment.use_released_libraries()
    deployment.manager()
    deployment.executors()
    deployment.languages = ["async", "threads", "node"]
    cases.begin(deployment.call, until, deployment.languages)
    deployment.act()
    deployment.check_results()
    begun = deployment.begun()
    assert len(begun) == len(set(begun))
