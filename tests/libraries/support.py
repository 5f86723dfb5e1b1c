"""A directory with a user's files in it, and Baton's real programs running there."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path
from textwrap import dedent

import psycopg

from baton_tasks import Baton, TaskFailed

REPOSITORY = Path(__file__).resolve().parents[2]
PROGRAMS = Path(os.environ["BATON_PROGRAMS"])
# It only matters when a test is about to fail.
PATIENCE = 60
NODE_PACKAGES = "zod pg pg-promise postgres drizzle-orm kysely knex sequelize typeorm server-only esbuild ai @sentry"


def until(check):
    deadline = time.monotonic() + PATIENCE
    while not (found := check()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return state[:1] not in ("", "Z", "X")


def failure(handle):
    """The task, which must end without finishing."""
    try:
        result = handle.result(PATIENCE)
    except TaskFailed as failed:
        return failed.task
    raise AssertionError(f"it gave {result!r}")


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log_path = log
        with log.open("ab") as output:
            super().__init__(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options)

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def logged(self, text, times=1):
        def has_it():
            has_ended = self.poll() is not None
            is_there = self.log.count(text) >= times
            assert is_there or not has_ended, f"it has ended without saying `{text}`"
            return is_there

        until(has_it)

    def stop(self):
        self.terminate()
        assert self.wait(PATIENCE) == 0

    def end(self):
        self.kill()
        self.wait()
        print(f"---- {self.args} ----\n{self.log[-6000:]}")


class Project(ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.directory, self.url, self.count = directory, None, 0
        shutil.copytree(Path(__file__).with_name("apps"), directory, dirs_exist_ok=True)
        (directory / "node_modules").mkdir()
        library = REPOSITORY / "sdk/typescript"
        packages = {name: library / "node_modules" / name for name in NODE_PACKAGES.split()}
        for name, place in {"baton-tasks": library, **packages}.items():
            (directory / "node_modules" / name).symlink_to(place)
        self.environment = {
            **{name: value for name, value in os.environ.items() if not name.startswith(("BATON_", "RUST_LOG"))},
            "PATH": f"{PROGRAMS}:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": str(REPOSITORY / "sdk/python/src"),
        }

    def write(self, name, text=""):
        # Whole or not at all, for a process that is watching.
        (self.directory / ".new").write_text(dedent(text))
        (self.directory / ".new").rename(self.directory / name)

    def notes(self, name):
        """The lines that handlers have added to a file."""
        with suppress(FileNotFoundError):
            return (self.directory / name).read_text().splitlines()
        return []

    def noted(self, name, count=1):
        until(lambda: len(self.notes(name)) >= count)
        return self.notes(name)

    def start(self, *command, **environment):
        self.count += 1
        log = self.directory / f"{self.count}.log"
        process = Process(list(map(str, command)), log, cwd=self.directory, env=self.environment | environment)
        self.callback(process.end)
        return process

    def run(self, *command, code=0, **environment):
        process = self.start(*command, **environment)
        assert process.wait(5 * PATIENCE) == code
        return process.log

    def port(self):
        """It stays bound, so that no other test gets it. A server that sets SO_REUSEADDR can still listen on it,
        but only on Linux."""
        held = self.enter_context(socket.socket())
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        port = held.getsockname()[1]
        if sys.platform != "linux":
            held.close()
        return port

    def listen(self):
        if not self.url:
            self.url = f"http://127.0.0.1:{self.port()}"
            self.environment |= {"BATON_HTTP_LISTEN": self.url.removeprefix("http://"), "BATON_URL": self.url}
            self.app = Baton("shop", url=self.url)

    def dev(self, *arguments, **environment):
        self.listen()
        process = self.start("baton", "dev", *arguments, **environment)
        process.logged("Baton is running")
        return process

    def servers(self):
        """Redis, and a new database on PostgreSQL."""
        port, name = self.port(), f"test_{uuid.uuid4().hex}"
        self.start("redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "").logged("Ready to accept")
        server = os.environ["BATON_TEST_POSTGRES_URL"]
        sql = self.enter_context(psycopg.connect(server, autocommit=True))
        sql.execute(f"CREATE DATABASE {name}")
        self.callback(sql.execute, f"DROP DATABASE {name} WITH (FORCE)")
        self.database_url = f"{server.rpartition('/')[0]}/{name}"
        self.environment |= {"BATON_REDIS_URL": f"redis://127.0.0.1:{port}", "BATON_DATABASE_URL": self.database_url}

    def manager(self, *arguments, **environment):
        self.listen()
        if "BATON_REDIS_URL" not in self.environment:
            self.servers()
        process = self.start("baton-manager", *arguments, **environment)
        process.logged("holds the lease")
        return process

    def worker(self, target, *arguments, processes=1, **environment):
        # Seldom enough that no stall of a loaded machine gets it expelled.
        environment = {"BATON_PING_INTERVAL": "20s", **environment}
        process = self.start("baton", "worker", target, "--processes", processes, *arguments, **environment)
        process.logged("executor started")
        id = process.log.partition("executor_id=")[2].split()[0]
        until(lambda: id in str(self.api("executors")))
        return process

    def api(self, path, body=None, method=None):
        """None for 404 and 503."""
        data = None if body is None else json.dumps(body).encode()
        try:
            with urllib.request.urlopen(urllib.request.Request(f"{self.url}/v1/{path}", data, method=method)) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            with error:
                assert error.code in (404, 503), error.read()
            return None

    def enqueue(self, name, options=None, /, **params):
        return self.app.remote(name).using(**options or {}).enqueue(**params)

    def result(self, name, options=None, /, **params):
        return self.enqueue(name, options, **params).result(PATIENCE)
