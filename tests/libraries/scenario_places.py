"""The places where the task `interpret` runs: on the real programs, or in a library's test runner."""

import json
import os
import select
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress

from scenario_trace import Trace
from support import Project, is_running, until

TARGETS = {"async": "interpret:app", "threads": "interpret:app", "node": "interpret.mjs"}
LANGUAGES = [*TARGETS, "rust"]
# It only matters when a test is about to fail.
PATIENCE = float(os.environ.get("SCENARIO_PATIENCE", 60))


class Refusal(Exception):
    def __init__(self, status, message):
        super().__init__(status, message)
        self.status, self.message = status, message


class Place(ExitStack):
    def __init__(self, directory, language):
        super().__init__()
        self.language = language
        self.project = self.enter_context(Project(directory))
        self.project.environment["INTERPRET"] = language

    def trace(self, id):
        return Trace(self.project.directory, id)

    def deploy(self, id):
        self.project.write(f"{id}.deployed")


class Real(Place):
    """It speaks HTTP, so that no client library stands between a test and the manager."""

    def dev(self, *arguments, **environment):
        """The least that runs the language."""
        if self.language == "rust":
            self.project.manager()
            self.executor()
        else:
            self.process = self.project.dev(TARGETS[self.language], "--processes", 1, *arguments, **environment)
        return self

    def executor(self, concurrency=32, ping_interval="20s", **settings):
        """Starts one for the project's manager."""
        settings["ping_interval"] = ping_interval
        if self.language != "rust":
            variables = {f"BATON_{name.upper()}": str(value).lower() for name, value in settings.items()}
            self.process = self.project.worker(TARGETS[self.language], "--concurrency", concurrency, **variables)
            return self.process
        settings |= {"manager_namespace": "baton", "concurrency": concurrency}
        self.project.write("probe.json", json.dumps([{"cls": "TaskExecutor", "settings": settings}]))
        self.process = self.project.start("probe-executor", "--config", "probe.json", "--set", "main_name=shop")
        self.process.logged("executor started")
        id = self.process.log.partition("executor_id=")[2].split()[0]
        until(lambda: id in str(self.project.api("executors")))
        return self.process

    def workers(self):
        """The processes that the executor has started, less its watchdog."""
        listed = subprocess.run(["pgrep", "-l", "-P", str(self.process.pid)], capture_output=True, text=True).stdout
        return [int(line.split()[0]) for line in listed.splitlines() if line.split()[1] != "watchdog"]

    def kill_workers(self):
        for pid in self.workers():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def kill_executor(self):
        workers = self.workers()
        self.process.kill()
        until(lambda: not any(map(is_running, [self.process.pid, *workers])))

    def request(self, method, path, body=None):
        data = None if method == "GET" else json.dumps(body).encode()
        try:
            with urllib.request.urlopen(
                urllib.request.Request(f"{self.project.url}/v1/{path}", data, method=method), timeout=PATIENCE
            ) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            with error:
                raise Refusal(error.code, json.load(error)["detail"]) from None

    def begin(self):
        """Tasks have ids of their own, so one test's are in no other's way."""

    def enqueue(self, id, program, options, is_held=False):
        stage = {"method": "interpret", "params": {"program": program}, "templates": False}
        task = {"id": id, "app_name": "shop", "commands": [stage], **options}
        self.request("POST", "tasks", task | {"enabled": False} if is_held else task)

    def release(self, id):
        self.request("PATCH", f"tasks/{id}", {"enabled": True})

    def until(self, check, what):
        deadline = time.monotonic() + PATIENCE
        while not (found := check()):
            assert time.monotonic() < deadline, f"gave up waiting until {what}"
            time.sleep(0.02)
        return found

    def pass_time(self, seconds):
        time.sleep(seconds)

    def get(self, id):
        return self.request("GET", f"tasks/{id}")

    def steps(self, id):
        return self.request("GET", f"tasks/{id}/steps")["steps"]

    def subtasks(self, id):
        return self.request("GET", f"tasks?parent_id={id}&limit=1000")["tasks"]

    def unread(self, id):
        return [(each["name"], each["message"]) for each in self.request("GET", f"tasks/{id}/messages")["messages"]]

    def logs(self, id):
        return [entry["message"] for entry in self.request("GET", f"tasks/{id}/logs")["logs"]]

    def send(self, id, name, message):
        self.request("POST", f"tasks/{id}/message?name={name}", message)

    def cancel(self, id):
        self.request("POST", f"tasks/{id}/cancel", {})

    def retry(self, id, body):
        self.request("POST", f"tasks/{id}/retry", body)

    def log(self):
        return self.process.log


class Runner(Place):
    """`app.testing()`, in a process that apps/scenario_driver.py or apps/scenario_driver.mjs runs."""

    process = None

    def __init__(self, directory, language):
        super().__init__(directory, language)
        self.log_path = directory / "driver.log"
        self.callback(self.end)

    def end(self):
        if self.process:
            with self.process:
                self.process.kill()
        self.process = None

    def ask(self, method, *arguments):
        self.process.stdin.write(json.dumps([method, *arguments]).encode() + b"\n")
        self.process.stdin.flush()
        is_there = select.select([self.process.stdout], [], [], PATIENCE)[0]
        if not (line := is_there and self.process.stdout.readline()):
            self.end()
            raise AssertionError(f"the test runner {'ended' if is_there else 'hung'} in `{method}`")
        reply = json.loads(line)
        if "refused" in reply:
            raise Refusal(*reply["refused"])
        assert "error" not in reply, reply["error"]
        return reply.get("value")

    def begin(self):
        """Opens a new test."""
        if not self.process:
            is_node = self.language == "node"
            with self.log_path.open("ab") as log:
                self.process = subprocess.Popen(
                    ["node", "scenario_driver.mjs"] if is_node else [sys.executable, "scenario_driver.py"],
                    cwd=self.project.directory,
                    env=self.project.environment,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                )
        self.ask("begin")

    def enqueue(self, id, program, options, is_held=False):
        self.ask("enqueue", program, {"id": id, **options})

    def release(self, id):
        """Nothing runs until the test asks for that."""

    def until(self, check, what):
        self.ask("run")
        if self.language == "threads" and not check():
            # A thread that lost a race still waits. A sleep beside its `receive` passes only by `advance`.
            self.pass_time(0.01)
        assert (found := check()), f"the test runner had nothing more to run before {what}"
        return found

    def pass_time(self, seconds):
        self.ask("advance", seconds)

    def get(self, id):
        return self.ask("get", id)

    def steps(self, id):
        return self.ask("steps", id)

    def subtasks(self, id):
        return [task for task in map(self.get, self.ask("ids")) if task["parent_id"] == id]

    def send(self, id, name, message):
        self.ask("send", id, name, message)

    def cancel(self, id):
        self.ask("cancel", id)

    def log(self):
        return self.log_path.read_text(errors="replace")
