"""Records what a release stores and says. `tests/released/record` runs it, with that release's programs and servers."""

import codecs
import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from functions import cases

PROGRAMS, OUTPUT = (Path(argument).resolve() for argument in sys.argv[1:3])
REDIS_URL, POSTGRES_URL, SUBJECT = sys.argv[3:6]
SCENARIO = json.loads(Path(__file__).with_name("scenario.json").read_text())


def until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.02)


def redis(command: str) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", int(REDIS_URL.rpartition(":")[2])))
    connection.sendall(f"{command}\r\n".encode())
    connection.recv(5)
    return connection


@contextmanager
def daemon(program: str, name: str, service: dict[str, Any], **variables: str) -> Iterator[subprocess.Popen[bytes]]:
    Path(f"{name}.json").write_text(json.dumps({"main": {"name": name}, "services": [service]}))
    flags = [f"--set={key}={value}" for key, value in {"redis_url": REDIS_URL, **variables}.items()]
    with subprocess.Popen([PROGRAMS / program, "--config", f"{name}.json", *flags]) as process:
        try:
            yield process
        finally:
            process.kill()


def executor(program: str, app: str = "app", **settings: object) -> Any:
    settings |= {"manager_namespace": "manager_app", "ping_interval": "300ms"}
    return daemon(program, app, {"cls": "TaskExecutor", "settings": settings})


class Manager(ExitStack):
    def __init__(self, database_url: str) -> None:
        super().__init__()
        redis("FLUSHALL").close()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        service = {"cls": "TaskManager", "settings": {"lease": "2s"}}
        variables = {"database_url": database_url, "http_listen": self.address}
        self.process = self.enter_context(daemon("baton-manager", "manager_app", service, **variables))
        until(self.is_ready)

    def call(self, method: str, path: str, body: object = None, headers: dict[str, str] | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.address}{path}", data, headers or {}, method=method)
        with urllib.request.urlopen(request) as got:
            return json.load(got)

    def is_ready(self) -> bool:
        with suppress(urllib.error.URLError):
            return bool(self.call("GET", "/v1/stats"))
        return False

    def reach(self, id: str, fields: dict[str, Any]) -> Any:
        until(lambda: fields.items() <= self.call("GET", f"/v1/tasks/{id}").items())
        return self.call("GET", f"/v1/tasks/{id}")


def store_tasks(name: str, url: str, run_sql: Callable[[str], object]) -> None:
    """Kills the manager and its executor with tasks in every state, and saves what the API showed just before."""
    Path("record.jsonl").unlink(missing_ok=True)
    with Manager(url) as manager, executor("probe-executor", concurrency=16):
        for method, path, body in SCENARIO["before"]:
            manager.call(method, path, body)
        for each in SCENARIO["stored"]:
            manager.call("POST", "/v1/tasks", each["task"])
            manager.reach(each["task"]["id"], each["reaches"])
        for method, path, body in SCENARIO["after"]:
            manager.call(method, path, body)
        job = manager.call("POST", "/v1/boards/work/jobs", {"name": "claimed", "details": {"n": 1}})["id"]
        claim = manager.call("POST", f"/v1/boards/work/jobs/{job}/claim", {"owner": "me", "expiry": "1h"})["claim"]
        manager.call("POST", f"/v1/boards/work/jobs/{job}/logbook", {"claim": claim, "entry": "begun"})
        time.sleep(1)
        ids = [task["id"] for task in manager.call("GET", "/v1/tasks?limit=1000")["tasks"]]
        paths = [f"/v1/tasks/{id}{rest}" for id in ids for rest in ("", "/history")]
        paths += ["/v1/types", "/v1/apps/held", "/v1/notifications", f"/v1/boards/work/jobs/{job}"]
        shown = {path: manager.call("GET", path) for path in paths}
        manager.process.kill()
    run_sql("""INSERT INTO tasks (id, app_name, commands) VALUES ('inserted', 'app', '[{"method": "echo"}]')""")
    save(f"{name}.jsonl", [{"job": job, "claim": claim}, *({"path": k, "reply": v} for k, v in shown.items())])


def store_functions(name: str, url: str, run_sql: Callable[[str], object]) -> None:
    """Does the same with durable functions in every language, and saves the keys of the steps that had begun."""
    Path("record.jsonl").unlink(missing_ok=True)
    python = [sys.executable, "-m", "baton_tasks", "app:app"]
    node = ["node", "node_modules/baton-tasks/dist/worker/main.js", str(Path("app.mjs").resolve())]
    with Manager(url) as manager:
        manager.enter_context(executor("probe-executor", "rust", concurrency=16))
        for language, command in {"async": python, "threads": python, "node": node}.items():
            environment = {"LANGUAGE": language, "PYTHONPATH": str(OUTPUT / "python-package")}
            pool = {"command": command, "processes": 1, "concurrency": 16, "env": environment}
            manager.enter_context(executor("baton-executor", language, workers=[pool]))
        cases.begin(lambda method, path, *rest: manager.call(method, f"/v1/{path}", *rest), until, cases.LANGUAGES)
        ids = [task["id"] for task in manager.call("GET", "/v1/tasks?limit=1000")["tasks"]]
        paths = [f"/v1/tasks/{id}{rest}" for id in ids for rest in ("", "/steps")]
        shown = {path: manager.call("GET", path) for path in paths}
        manager.process.kill()
    run_sql("SELECT 1")
    records = map(json.loads, Path("record.jsonl").read_text().splitlines())
    begun = [record["key"] for record in records if record["event"] == "Begin"]
    save(f"{name}.jsonl", [{"begun": begun}, *({"path": k, "reply": v} for k, v in shown.items())])


def converse() -> None:
    """Runs tasks one at a time through a Python worker, and saves all that passed for each."""
    worker = ["sh", "-c", 'tee -a calls | python3 "$0" | tee -a answers', str(OUTPUT / "python-tests/handlers.py")]
    environment = {"PYTHONPATH": str(OUTPUT / "python-package"), "PYTHONDONTWRITEBYTECODE": "1"}
    pool = {"command": worker, "processes": 1, "env": environment}
    with Manager("sqlite://talk.db") as manager, redis("MONITOR") as monitor:
        with executor("baton-executor", workers=[pool]) as process:
            until(lambda: manager.call("GET", "/v1/executors")["executors"])
            ids = (manager.call("POST", "/v1/tasks", task)["id"] for task in SCENARIO["spoken"])
            ended = [manager.reach(id, {"done": True}) for id in ids]
            process.terminate()
            process.wait()
        monitor.sendall(b"QUIT\r\n")
        commands = monitor.makefile("rb").read()
    messages = []
    for stream, text in re.findall(rb'"XADD" "([^"]+)".*? "rpc" "(.*)"\r\n', commands):
        entry = json.loads(codecs.escape_decode(text)[0])
        messages += [{"stream": stream.decode(), **each} for each in (entry if isinstance(entry, list) else [entry])]
    save("streams.jsonl", [each for each in messages if each["method"] != "tick"])
    save("ended.jsonl", ended)
    for name in ("calls", "answers"):
        lines = Path(name).read_text().splitlines()
        save(f"{name}.jsonl", [json.loads(line) for line in lines if line.startswith("{")])


def save(name: str, values: list[Any]) -> None:
    write(name, "".join(json.dumps(value, separators=(",", ":")) + "\n" for value in values))


def write(name: str, text: str) -> None:
    """Less the names of this machine and its folders."""
    host = re.escape(socket.gethostname().partition(".")[0][:12])
    for folder, stand_in in {OUTPUT: "/srv", Path.cwd(): "/srv", Path(sys.base_prefix): "/usr"}.items():
        text = text.replace(str(folder), stand_in)
    (OUTPUT / name).write_text(re.sub(host + r"(?=-\d+-[0-9a-f]{8})", "host", text))


def postgres(program: str, *arguments: str) -> str:
    return subprocess.run([program, POSTGRES_URL, *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    os.environ["RUST_LOG"] = "warn"
    store = {"tasks": store_tasks, "functions": store_functions}[SUBJECT]
    # The holder's name has the machine's in it. An empty one is a lease that has been given up.
    give_up = "; UPDATE baton_lease SET holder = '', expires_at = 0"
    store("postgres", POSTGRES_URL, lambda sql: postgres("psql", "--command", sql + give_up))
    dump = postgres("pg_dump", "--inserts", "--no-owner").splitlines(keepends=True)
    write("postgres.sql", "".join(line for line in dump if line.strip() and not line.startswith(("--", "\\", "SET "))))
    with closing(sqlite3.connect("stored.db")) as database:
        store("sqlite", "sqlite://stored.db", lambda sql: database.executescript(sql + give_up))
        write("sqlite.sql", "".join(f"{line}\n" for line in database.iterdump()))
    if SUBJECT == "tasks":
        converse()
