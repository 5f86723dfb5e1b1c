"""What real Celery projects do."""

import asyncio
import pickle
import socket
import textwrap

import pytest
from celery import Celery, chain, chord, group
from celery.exceptions import TimeLimitExceeded
from celery_support import load
from support import PATIENCE, until
from test_python_process import DJANGO


def serve(project, lines, *arguments, **environment):
    project.write("changed.py", f"from shop_celery import *\n{textwrap.dedent(lines)}\n")
    shop = load(project)
    return shop, project.dev("changed:app", *arguments, **environment)


def test_with_one_task_at_a_time_it_is_as_on_prefork(project):
    lines = """
        @app.task(name="script")
        def script():
            signal.signal(signal.SIGTERM, signal.signal(signal.SIGTERM, signal.SIG_IGN))
            return asyncio.get_event_loop().run_until_complete(asyncio.sleep(0, "ran"))
        """
    shop, _ = serve(project, lines, "--concurrency", 1)
    assert [shop.app.send_task("script").get(PATIENCE) for _ in range(2)] == ["ran"] * 2


def test_a_pickled_result_asks_the_same_manager(project):
    shop, _ = serve(project, "")
    result = shop.add.delay(1, 1)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.backend.url == result.backend.url and copy.get(PATIENCE) == 2


def test_a_hard_limit_holds_against_a_task_that_has_the_gil(project):
    lines = """
        import re
        app.conf.task_time_limit = 2

        @app.task(name="backtrack")
        def backtrack():
            note("backtracking")
            re.match("(a+)+$", "a" * 80 + "b")
        """
    shop, _ = serve(project, lines)
    bystander = shop.gated.apply_async(("gate", "fine"), time_limit=3600)
    project.noted("gate.began")
    stuck = shop.app.send_task("backtrack", link_error=shop.on_error.s())
    project.noted("backtracking")
    project.write("gate")
    with pytest.raises(TimeLimitExceeded):
        stuck.get(PATIENCE)
    assert "TimeLimitExceeded" in project.noted(f"error-{stuck.id}")[0]
    assert bystander.get(PATIENCE) == "fine" and shop.add.delay(1, 1).get(PATIENCE) == 2


def test_a_stop_waits_for_running_tasks_unless_a_grace_is_set(project):
    project.manager()
    shop = load(project)
    patient = project.worker("shop_celery:app")
    result = shop.gated.delay("gate", 1)
    project.noted("gate.began")
    patient.terminate()
    patient.logged("grace=100y")
    project.write("gate")
    assert result.get(PATIENCE) == 1 and patient.wait(PATIENCE) == 0
    hasty = project.worker("shop_celery:app", BATON_SHUTDOWN_GRACE="20s")
    hasty.stop()
    assert "grace=20s" in hasty.log


def test_the_usual_liveness_probe_works(project):
    serve(project, "")
    probe = ["celery", "-A", "changed", "inspect", "ping", "-d"]
    assert "pong" in project.run(*probe, f"celery@{socket.gethostname()}")
    project.run(*probe, "celery@elsewhere", code=69)


def test_signals_of_the_heart_and_of_beat_are_sent_and_sentry_checks_in(project):
    lines = """
        import sentry_sdk
        from sentry_sdk.integrations.celery import CeleryIntegration

        class Transport(sentry_sdk.transport.Transport):
            def capture_envelope(self, envelope):
                for item in envelope.items:
                    if item.type == "check_in":
                        note("check-ins", item.payload.json["status"])

        integration = CeleryIntegration(monitor_beat_tasks=True)
        sentry_sdk.init("http://key@127.0.0.1:1/1", transport=Transport, integrations=[integration])
        app.conf.beat_schedule = {"sum": {"task": "add", "schedule": 60, "args": (1, 2)}}
        """
    _, dev = serve(project, lines, NOTE_SIGNALS="heartbeat_sent beat_init task_unknown")
    dev.logged("the signal `task_unknown` is never sent")
    assert project.noted("signals", 3)[:3] == ["beat_init", "heartbeat_sent", "heartbeat_sent"]
    until(lambda: project.api("tasks/cron:celery:beat:sum", {"delay": 0}, "PATCH"))
    assert project.noted("check-ins", 2)[:2] == ["in_progress", "ok"]


def test_a_task_with_its_own_strategy_is_refused_at_the_start(project):
    load(project)
    project.write("changed.py", "from shop_celery import *\napp.task(name='batch', Strategy='os:getpid')(note)")
    assert "`batch`, which has a `Strategy` of its own" in project.run("baton", "dev", "changed:app", code=3)


@pytest.mark.parametrize("kind", [list, iter])
def test_a_chain_of_groups_runs_each_member_once(project, kind):
    shop, _ = serve(project, "")

    def members(row):
        return (shop.write.si(f"{row}{side}", to="ran") for side in "ab")

    groups = [group(kind(members(row))) for row in range(4)]
    assert chain(*groups)().get(PATIENCE) == ["3a", "3b"]
    until(lambda: all(task["done"] for task in project.api("tasks")["tasks"]))
    assert len(set(project.notes("ran"))) == len(project.notes("ran")) == 8
    assert project.api("tasks?status=FAILED")["tasks"] == []


def test_a_periodic_task_needs_no_name(project):
    serve(project, "app.add_periodic_task(1, write.s('long ' * 100, 'two\\nlines', to='ticks'))")
    project.noted("ticks")


def test_a_death_inside_replace_calls_no_errback_later(project):
    lines = """
        from celery import chord
        app.conf.result_expires = app.conf.result_chord_expires = 5

        @signals.before_task_publish.connect
        def die_once(sender, **_):
            if sender == "add" and not Path("died").exists():
                note("died")
                os._exit(1)

        @app.task(name="fan", bind=True)
        def fan(self):
            return self.replace(chord([add.s(1, 1), add.s(2, 2)], total.s()))
        """
    shop, _ = serve(project, lines)
    assert shop.app.send_task("fan", link_error=shop.write.si(to="errback")).get(PATIENCE) == 6
    until(lambda: all(task["done"] for task in project.api("tasks")["tasks"]))
    assert project.notes("died") and not project.notes("errback")


def test_a_member_of_a_header_can_be_forgotten(project):
    shop, _ = serve(project, "")
    result = chord([shop.add.s(1, 1), shop.gated.s("gate", 3)], shop.total.s())()
    first = result.parent.results[0]
    assert first.get(PATIENCE) == 2
    for _ in range(2):
        first.forget()
    assert shop.app.AsyncResult(first.id).state == "PENDING"
    project.write("gate")
    assert result.get(PATIENCE) == 5


def test_an_async_task_can_be_run_eagerly():
    with Celery(set_as_current=False) as app:
        app.conf.task_always_eager = True

        @app.task(bind=True, shared=False)
        async def double(self, number):
            await asyncio.sleep(0)
            return [2 * number, self.request.is_eager]

        async def from_a_loop():
            return [double.delay(3).get(), (await double(4))[0]]

        assert double.apply((1,)).get() == [2, True] and double.delay(2).get() == [4, True]
        assert asyncio.run(from_a_loop()) == [[6, True], 8]


def test_an_async_task_reconnects_to_djangos_database(project):
    project.manager()
    shop = load(project)
    task = "@app.task(name='query')\nasync def query():\n    return await query_and_be_dropped()"
    project.write("changed.py", f"from shop_celery import *\nimport django.db\n{DJANGO}\n{task}")
    project.worker("changed:app", SHOP_DATABASE=project.database_url)
    assert [shop.app.send_task("query").get(PATIENCE) for _ in range(3)] == [True] * 3
