"""`baton check`, canaries, and reporting failures to Sentry."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import PATIENCE, failure, until
from test_guides import blocks


@pytest.fixture(params=["deploy:app", "deploy.mjs"], ids=["python", "node"])
def target(request):
    return request.param


def test_check_lists_the_runs_that_would_go_wrong_and_changes_nothing(project, target):
    project.manager()
    worker = project.worker(target)
    handles = {id: project.enqueue("order", {"id": id}, number=1) for id in ("asleep", "woken", "done")}
    for id, handle in handles.items():
        handle.send("approval", 1)
        until(lambda id=id: "`go`" in str(project.api(f"tasks/{id}")["waiting_for"]))
    handles["done"].send("go", None)
    handles["done"].result(PATIENCE)
    worker.stop()
    handles["woken"].send("go", None)
    project.enqueue("plain", {"id": "new", "delay": "1h"}, number=1)
    project.enqueue("yearly", {"id": "other", "delay": "1h"})
    project.enqueue("echo", {"delay": "1h"})

    def state():
        tasks = project.api("tasks")["tasks"]
        return project.notes("ran"), [(task["id"], project.api(f"tasks/{task['id']}/steps")) for task in tasks]

    before, both = state(), ["asleep", "woken"]
    for change, ids, kinds, part in [
        *((safe, [], [], "") for safe in ("", "add", "patch", "remove")),
        ("rename", both, ["repeats"], "it would begin `pay`, and does not ask for the recorded `charge`"),
        ("wait", both, ["repeats"], "`later`"),
        ("enqueue", both, ["repeats"], "outside any step"),
        ("argument", ["asleep", "new", "woken"], ["invalid_params"], "number"),
        ("result", both, ["invalid_result", "TypeError"], ""),
        ("message", both, ["invalid_message"], "approval"),
        ("gone", ["other"], ["method_not_found"], "yearly"),
    ]:
        *lines, summary = project.run(
            "baton", "check", target, "--json", code=int(bool(ids)), CHANGE=change
        ).splitlines()
        found = [json.loads(line) for line in lines]
        assert sorted(each["task_id"] for each in found) == ids, (change, found)
        assert all(each["kind"] in kinds and part in each["message"] for each in found), (change, found)
        assert summary.endswith(f"tasks of `shop`: {len(ids)} would go wrong.")
    assert state() == before


def test_check_goes_through_many_pages_and_refuses_code_that_it_would_have_to_run(project):
    project.dev("deploy:app")
    order = project.app.remote("order")
    project.app.enqueue_all(order.prepare(number=number) for number in range(1_200))
    until(lambda: project.api("stats")["tasks"]["WAITING"] == 1_200)
    lines = project.run("baton", "check", "deploy:app", code=1, CHANGE="rename").splitlines()
    assert len({line.split()[0] for line in lines if " order: repeats: " in line}) == 1_200
    project.write("old.py", "from baton_tasks import Worker\napp = Worker()\napp.method(print)")
    project.run("baton", "check", "old:app", code=3)
    assert "has no task or worker of `typo`" in project.run("baton", "check", "deploy:app", "--app", "typo")


def test_a_canary_takes_tasks_and_changes_nothing_for_the_others(project, target):
    project.manager()
    old = project.worker(target)
    until(lambda: project.api("tasks/cron:shop:yearly"))
    project.worker(target, "--canary", CHANGE="new")
    assert sorted(each["canary"] for each in project.api("executors")["executors"]) == [False, True]
    old.stop()
    handle = project.enqueue("plain", number=1)
    assert (handle.result(PATIENCE), handle.get()["max_retries"]) == ("new", 2) and project.api(
        "tasks/cron:shop:yearly"
    )
    project.worker(target, CHANGE="new")
    until(lambda: not project.api("tasks/cron:shop:yearly"))
    assert project.enqueue("plain", number=1).get()["max_retries"] == 7


TROUBLE = {
    "python": """
import os, time

@app.task
def throws() -> None:
    raise KeyError("no such order")

@app.task
def hangs() -> None:
    time.sleep(2)

@app.task
def dies() -> None:
    os.kill(os.getpid(), 9)
""",
    "ts": """
app.task("throws", () => { throw new RangeError("no such order"); });
app.task("hangs", () => new Promise((resolve) => setTimeout(resolve, 2000)));
app.task("dies", () => process.kill(process.pid, 9));
""",
}


@pytest.mark.parametrize("language", TROUBLE)
def test_the_guide_reports_errors_timeouts_and_killed_processes_to_sentry(project, language):
    events = []

    class Sentry(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            while self.headers["transfer-encoding"] and (size := int(self.rfile.readline(), 16)):
                body += self.rfile.read(size + 2)[:-2]
            body = gzip.decompress(body) if self.headers["content-encoding"] else body
            events.extend(item for item in map(json.loads, body.splitlines()) if "fingerprint" in item)
            self.send_response(200)
            self.end_headers()

    server = project.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Sentry))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    project.callback(server.shutdown)
    (code,) = blocks("docs/how-to/sentry.md", language)
    project.write(file := code.split()[1], code + TROUBLE[language])
    project.dev(file, SENTRY_DSN=f"http://key@127.0.0.1:{server.server_port}/1")
    for count, (method, kind) in enumerate([("throws", "Error"), ("hangs", "timeout"), ("dies", "worker_lost")], 1):
        task = failure(project.enqueue(method, {"max_exec_timeout": 0.5} if method == "hangs" else {}))
        event = until(lambda count=count: events[count - 1 :])[0]
        assert (
            event["tags"]["task_id"] == task["id"]
            and kind in event["fingerprint"][1]
            and method in str(event["message"])
        )
    assert "no such order" in events[0]["extra"]["traceback"] and len(events) == 3
