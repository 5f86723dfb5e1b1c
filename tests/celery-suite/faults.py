"""Does to Celery on Redis what tests/libraries/test_celery_faults.py does to Baton, and says what it lost.

Run it with the tools of tests/run on PATH. `--late-acks` turns on Celery's settings against lost tasks, and
`--no-wipe` only kills workers.
"""

import contextlib
import os
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

root = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(root / "tests/libraries"), str(root / "sdk/python/src")]
os.environ.setdefault("BATON_PROGRAMS", "")

from celery_faults_run import CHAINS, CHORDS, disturb, send  # noqa: E402
from celery_support import load  # noqa: E402
from support import Project  # noqa: E402

# Seconds. Celery looks for unacknowledged messages about every 100.
FOR_PROGRESS, FOR_RESULTS = 10, 150


def wait(check, seconds=FOR_PROGRESS):
    deadline = time.monotonic() + seconds
    while not check() and time.monotonic() < deadline:
        time.sleep(0.02)


def kill(worker):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(worker.pid, signal.SIGKILL)


def run(project):
    port = project.port()
    url = f"redis://127.0.0.1:{port}"
    project.start("redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "").logged("Ready to accept")
    project.environment |= {"BATON_REDIS_URL": url, "CELERY_URL": url, "LATE_ACKS": "1" * ("--late-acks" in sys.argv)}

    def start_worker(queue="celery", processes=2):
        flags = ["-Q", queue, "-c", processes, "-l", "INFO", "--without-mingle", "--without-gossip"]
        worker = project.start("setsid", "celery", "-A", "celery_faults", "worker", *flags)
        project.callback(kill, worker)
        worker.logged(" ready.")
        return worker

    tasks = load(project, "celery_faults", url)
    expected = send(tasks)
    disturb(project, start_worker, kill, wait, ["kill", "kill"] if "--no-wipe" in sys.argv else ["kill", "wipe"] * 2)
    start_worker("callbacks", 1)

    def right():
        return [tasks.app.backend.get_task_meta(id, cache=False)["result"] == value for id, value in expected.items()]

    wait(lambda: all(right()), FOR_RESULTS)
    runs = Counter(project.notes("callbacks"))
    return (
        f"right results: {sum(right()[:CHAINS])} of {CHAINS} chains, and {sum(right()[CHAINS:])} of {CHORDS} chords; "
        f"runs of each chord's callback: {[runs[str(n)] for n in range(CHORDS)]}"
    )


with tempfile.TemporaryDirectory() as directory, contextlib.redirect_stdout(None), Project(Path(directory)) as project:
    report = run(project)
print(report)
