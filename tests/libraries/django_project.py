"""The Django project in apps/bookshop, and a PostgreSQL that a test can restart."""

import json
import os
import shutil
import signal
import sys
import tempfile
from textwrap import dedent

from support import PATIENCE, until

# Django 6 needs a newer Python than the other tests do. CONTRIBUTING.md says how to run these with one.
PYTHON = os.path.abspath(os.environ.get("BATON_TEST_DJANGO_PYTHON") or sys.executable)

PRELUDE = f"""
import asyncio, contextlib, os, time
from datetime import timedelta
from pathlib import Path

from django.db import transaction
from django.utils import timezone

from bookshop.framework import default_task_backend, exceptions
from orders import elsewhere
from orders.models import Order
from orders.tasks import *

InvalidTask = getattr(exceptions, "InvalidTask", None) or exceptions.InvalidTaskError

def reaches(result, *statuses):
    deadline = time.monotonic() + {PATIENCE}
    while result.status not in statuses:
        assert time.monotonic() < deadline, result
        time.sleep(0.02)
        result.refresh()
    return result

def ended(result):
    return reaches(result, "SUCCESSFUL", "FAILED")

def value(result):
    assert ended(result).status == "SUCCESSFUL", result.errors
    return result.return_value

def signals_of(result):
    return Path(f"signals-{{result.id}}").read_text().splitlines()

@contextlib.contextmanager
def raises(kind, text=""):
    try:
        yield
    except kind as error:
        assert text in str(error), error
    else:
        raise AssertionError(f"no {{kind}} was raised")
"""


class Bookshop:
    """Its commands run outside its own directory, so that only manage.py can tell a worker where the code is."""

    def __init__(self, project, database=None, **backend):
        self.project = project
        project.listen()
        project.environment |= {"SHOP_DATABASE": database or "shop.db", "SHOP_TASKS": json.dumps(backend)}
        # Seldom enough that no stall of a loaded machine gets a worker expelled.
        project.environment["BATON_PING_INTERVAL"] = "20s"

    def manage(self, *arguments, **options):
        return self.project.run(PYTHON, "bookshop/manage.py", *arguments, **options)

    def python(self, script, **environment):
        """Gives the last line that the script has printed."""
        self.project.write("script.txt", PRELUDE + dedent(script))
        run = "import runpy; runpy.run_path('script.txt')"
        return self.manage("shell", "--no-imports", "-c", run, **environment).rstrip().rpartition("\n")[2]

    def dev(self, *arguments, **environment):
        process = self.project.start(PYTHON, "bookshop/manage.py", "baton_dev", *arguments, **environment)
        process.logged("Baton is running")
        return process

    def worker(self, *arguments, queues=2, **environment):
        command = [PYTHON, "bookshop/manage.py", "baton_worker", "--processes", 1, *arguments]
        process = self.project.start(*command, **environment)
        process.logged("executor started", queues)
        ids = [part.split()[0] for part in process.log.split("executor_id=")[1:]]
        until(lambda: all(id in str(self.project.api("executors")) for id in ids))
        return process


class Postgres:
    def __init__(self, project):
        self._project, self._port = project, project.port()
        self.url = f"postgres://baton@127.0.0.1:{self._port}/postgres"
        self._data = project.enter_context(tempfile.TemporaryDirectory())
        self._runner = ["env", f"--chdir={self._data}"]
        if os.geteuid() == 0:
            # It refuses to run as root.
            shutil.chown(self._data, "nobody")
            self._runner += ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        project.run(*self._runner, "initdb", "-D.", "-Ubaton", "--auth=trust", "-EUTF8", "--locale=C", "--no-sync")
        self.start()

    def start(self):
        self._server = self._project.start(*self._runner, "postgres", "-D.", "-Fh127.0.0.1", "-p", self._port, "-k", "")
        self._project.callback(self.crash)
        self._server.logged("ready to accept connections")

    def crash(self):
        self._server.send_signal(signal.SIGQUIT)
        self._server.wait(PATIENCE)
