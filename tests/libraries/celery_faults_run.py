"""Kills workers and wipes Redis under chains and chords. tests/celery-suite/faults.py does it to Celery."""

from celery import chain, chord
from redis import Redis
from support import until

CHAINS, STEPS, CHORDS, MEMBERS = 12, 6, 6, 6


def send(tasks):
    """Gives what each result should be, by its id."""
    plus, expected = tasks.plus, {}
    for n in range(CHAINS):
        steps = [plus.s(1, dies=f"chain-{n}" if (n, step) == (0, 2) else None) for step in range(STEPS)]
        expected[chain(plus.s(n, 0), *steps)().id] = n + STEPS
    for n in range(CHORDS):
        members = [plus.s(n, m) | plus.s(1) if m % 2 else plus.s(n, m + 1) for m in range(MEMBERS)]
        result = chord([*members, tasks.last.s(dies=f"chord-{n}" if n < 2 else None)], tasks.collect.s(n))()
        expected[result.id] = [*(n + m + 1 for m in range(MEMBERS)), 0]
    return expected


def disturb(project, start_worker, kill, progress=until, faults=("kill", "wipe", "kill", "wipe")):
    """Each fault comes once a few more tasks have run."""
    redis, worker = Redis.from_url(project.environment["BATON_REDIS_URL"]), start_worker()
    for fault in faults:
        count = len(project.notes("ran")) + 15
        progress(lambda count=count: len(project.notes("ran")) >= count)
        if fault == "kill":
            kill(worker)
            worker = start_worker()
        else:
            redis.flushall()
    project.write("calm")
