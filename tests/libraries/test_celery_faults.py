"""A Celery project loses nothing, and doubles no chord's callback, when workers are killed and Redis is wiped."""

from celery_faults_run import CHORDS, disturb, send
from celery_support import load
from support import PATIENCE, until


def test_chains_and_chords_survive_killed_workers_and_a_wiped_redis(project):
    project.manager()
    tasks = load(project, "celery_faults")
    expected = send(tasks)

    def start_worker():
        return project.worker("celery_faults:app", "--concurrency", 2, BATON_PING_INTERVAL="500ms")

    disturb(project, start_worker, lambda worker: worker.kill())
    project.worker("celery_faults:app", "-Q", "callbacks", "--concurrency", 1)

    assert {id: tasks.app.AsyncResult(id).get(PATIENCE) for id in expected} == expected
    until(lambda: all(task["done"] for task in project.api("tasks?limit=1000&brief=true")["tasks"]))
    assert sorted(project.notes("callbacks")) == [str(n) for n in range(CHORDS)]
    died = {path.name.removeprefix("died-") for path in project.directory.glob("died-*")}
    assert died == {"chain-0", "chord-0", "chord-1", "sender"}
