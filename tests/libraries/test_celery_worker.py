"""What a Celery project's worker does as it starts and stops: queues, schedules, signals and refusals."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from celery import Celery, chord
from celery.beat import ScheduleEntry
from celery.exceptions import ImproperlyConfigured, NotRegistered, WorkerLostError
from celery.schedules import crontab
from celery_support import celery_url, load
from kombu import Exchange, Queue
from support import PATIENCE, until

from baton_tasks.celery._beat import cron_for


def with_lines(project, lines):
    project.write("changed.py", f"from shop_celery import *\n{lines}\n")
    return "changed:app"


def test_queues_are_applications_and_a_rate_limit_holds_across_workers(project):
    project.manager()
    shop = load(project)
    default = project.worker("shop_celery:app")
    default.logged("serves only the queue `celery`; for the others, give -Q mail.out")
    mail = shop.where_mail.delay()
    assert shop.add.delay(1, 1).get(PATIENCE) == 2 and mail.state == "PENDING"

    project.worker("shop_celery:app", "-Q", "mail.out,celery")
    assert mail.get(PATIENCE) == "mail.out"
    assert shop.count_up.delay(0, 2, queue="mail.out").get(PATIENCE) == [2, 2, "mail.out"]
    assert chord([shop.where_mail.s()], shop.echo.s().set(queue="mail.out"))().get(PATIENCE) == ["mail.out"]

    first, *others = [shop.limited.delay() for _ in range(4)]
    first.get(PATIENCE)
    assert shop.add.delay(1, 1).get(PATIENCE) == 2
    assert [project.api(f"tasks/{each.id}")["status"] for each in others] == ["IDLE"] * 3


def test_exchanges_and_priorities_choose_the_application_and_order(project):
    project.dev()
    url, topics = celery_url(project), Exchange("topics", "topic")
    with Celery(broker=url, backend=url, set_as_current=False) as app:
        app.conf.task_queues = [Queue("feeds", topics, "feed.#"), Queue("all", Exchange("all", "fanout"))]
        app.conf.broker_transport_options = {"zero_is_highest": True}
        sent = app.send_task("read", exchange="topics", routing_key="feed.news.today", priority=3, countdown=3600)
        task = project.api(f"tasks/{sent.id}")
        assert (task["app_name"], task["priority"]) == ("feeds", -3)
        with pytest.raises(ImproperlyConfigured, match="binds 0 .* `mail.news`"):
            app.send_task("read", exchange="topics", routing_key="mail.news")
        with pytest.raises(NotImplementedError, match="fanout"):
            app.send_task("read", queue="all")


def test_a_token_can_be_in_the_url(project):
    project.listen()
    url = project.url.replace("http://", "baton://:s%2Fcret-that-is-long@")
    shop = load(project, url=url)
    project.dev("shop_celery:app", "--token", "s/cret-that-is-long", CELERY_URL="baton://")
    assert (shop.add.s(1, 1) | shop.add.s(1))().get(PATIENCE) == 3
    assert "cret" not in shop.app.backend.as_uri() + shop.app.connection().as_uri()


def test_signals_are_sent_in_celerys_order(project):
    starting = "celeryd_init worker_init celeryd_after_setup worker_process_init worker_ready"
    running = "task_received task_prerun task_success task_failure task_retry task_postrun task_revoked"
    stopping = "worker_shutting_down worker_process_shutdown worker_shutdown"
    shop = load(project)
    dev = project.dev("shop_celery:app", NOTE_SIGNALS=f"{starting} {running} {stopping}")
    shop.add.delay(1, 1).get(PATIENCE)
    shop.fail.delay().get(PATIENCE, propagate=False)
    shop.count_up.delay(0, 1).get(PATIENCE)
    later = (shop.add.s(1, 1).set(countdown=3600) | shop.echo.s())()
    later.parent.revoke()
    until(lambda: f"task_revoked {later.parent.id}" in project.notes("signals"))
    dev.stop()
    runs = (f"task_received task_prerun task_{end} task_postrun" for end in ("success", "failure", "retry", "success"))
    expected = f"{starting} {' '.join(runs)} task_revoked {stopping}"
    assert [line.split()[0] for line in project.notes("signals")] == expected.split()


def test_a_task_that_is_unknown_or_always_kills_its_process_fails_in_the_end(project):
    shop = load(project)
    project.dev("shop_celery:app")
    unknown = shop.app.send_task("unheard of")
    result = (shop.crash.s(99).on_error(shop.on_error.s()) | shop.echo.s())()
    with pytest.raises(WorkerLostError):
        shop.app.AsyncResult(result.id).get(PATIENCE)
    assert "WorkerLostError" in project.noted(f"error-{result.parent.id}")[0] and len(project.notes("crashes-99")) == 4
    with pytest.raises(NotRegistered):
        unknown.get(PATIENCE)


def test_get_outlasts_a_restart_of_the_manager(project, caplog):
    shop = load(project)
    dev = project.dev("shop_celery:app")
    result = shop.gated.delay("gate", 7)
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(result.get, PATIENCE, interval=0.02)
        dev.end()
        until(lambda: caplog.text.count("Trying again") > 2)
        project.write("gate")
        project.dev("shop_celery:app")
        assert waiting.result() == 7


def test_a_header_is_kept_for_its_chord_which_does_not_wait_for_ever(project):
    shop = load(project)
    shop.app.conf.result_expires = 60
    project.dev(with_lines(project, "app.conf.update(result_expires=1, result_chord_expires=1)"))
    result = chord([shop.add.s(1, 1), shop.add.s(1, 1).set(countdown=3600) | shop.echo.s()], shop.total.s())()
    assert project.api(f"tasks/{result.parent[0].id}")["retention"] == 7 * 86_400
    assert "result_chord_expires" in str(result.get(PATIENCE, propagate=False, interval=0.02))


def test_beat_schedule_runs_with_no_beat_process(project):
    celery_url(project)
    lines = """from celery.schedules import crontab
app.conf.timezone = "Europe/Berlin"
app.conf.beat_schedule = {
    "even": {"task": "write", "schedule": 1, "args": [1], "kwargs": {"to": "even"}, "options": {"task_id": "x"}},
    "uneven": {"task": "write", "schedule": 1.1, "kwargs": {"to": "uneven"}, "options": {"queue": "other"}},
}

@app.on_after_finalize.connect
def more(sender, **_):
    sender.add_periodic_task(crontab(minute=30, hour=7, day_of_week="mon"), add.s(1, 2), name="weekly")
"""
    dev = project.dev(with_lines(project, lines))
    assert project.noted("even", 2)[:2] == ["(1,)"] * 2 and project.noted("uneven", 2)
    weekly = project.api("tasks/cron:celery:beat:weekly")
    assert (weekly["cron"], weekly["timezone"]) == ("30 7 * * 1", "Europe/Berlin")
    dev.stop()
    project.dev("shop_celery:app")
    until(lambda: project.api("tasks/cron:celery:beat:weekly") is None)


@pytest.mark.parametrize(
    ("schedule", "cron"),
    [
        (30, "*/30 * * * * *"),
        (60, "*/1 * * * *"),
        (timedelta(hours=6), "0 */6 * * *"),
        (timedelta(days=1), "0 0 * * *"),
        (timedelta(days=2), None),
        (45, None),
        (90, None),
        (crontab(minute="*/20", day_of_month=1), "0,20,40 * 1 * *"),
        (crontab(minute=0, hour=9, day_of_month=13, day_of_week=5), None),
    ],
)
def test_a_schedule_is_cron_only_if_that_means_the_same(schedule, cron):
    with Celery(set_as_current=False) as app:
        assert cron_for(ScheduleEntry("entry", "task", schedule=schedule, app=app)) == (cron and (cron, "UTC"))


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("app.conf.task_serializer = 'pickle'", "is pickle, and Baton takes only JSON"),
        ("app.conf.result_serializer = 'pickle'", "`result_serializer` is pickle"),
        ("app.conf.broker_url = 'memory://'", "`broker_url` must be the manager's URL"),
        ("app.steps['worker'].add('Mine')", "cannot run the bootstep 'Mine'"),
        ("app.conf.beat_schedule = {'fast': {'task': 'add', 'schedule': 0.5}}", "`fast` in `beat_schedule`"),
    ],
)
def test_a_worker_refuses_by_name_what_it_cannot_do(project, lines, said):
    celery_url(project)
    assert said in project.run("baton", "dev", with_lines(project, lines), code=3)


def test_celerys_own_worker_says_what_to_run(project):
    celery_url(project)
    worker = project.start("celery", "-A", "shop_celery", "worker", "--pool", "solo", "--without-mingle")
    assert worker.wait(PATIENCE) != 0 and "run `baton worker module:app`" in worker.log
