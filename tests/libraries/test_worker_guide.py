"""The commands that docs/reference/workers.md gives for a worker with no library."""

import shlex
import shutil

from support import REPOSITORY
from test_guides import blocks


def test_the_executor_starts_and_runs_the_task(project):
    shutil.copy(REPOSITORY / "examples/node/worker.mjs", project.directory)
    project.write("executor.yaml", blocks("docs/reference/workers.md", "yaml")[0])
    start, enqueue = blocks("docs/reference/workers.md", "sh")
    project.manager()
    project.start(*shlex.split(start)).logged("executor started")
    assert '"result":[42]' in project.run(*shlex.split(enqueue.replace("http://127.0.0.1:7420", project.url)))
