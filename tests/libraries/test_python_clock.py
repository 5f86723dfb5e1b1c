"""Time in Python: the manual clock of `app.testing()`, and times that have no zone."""

import time
from datetime import datetime, timedelta, timezone

import pytest
from support import failure

from baton_tasks import Baton, Context, Refused
from baton_tasks.testing._cron import Cron


@pytest.fixture
def app():
    return Baton("shop")


@pytest.fixture
def west(monkeypatch):
    monkeypatch.setenv("TZ", "EST5")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def test_delays_sleeps_and_retries_wait_for_the_manual_clock(app):
    events = []

    @app.task(max_retries=1, retry_delay="1m")
    def it(ctx: Context):
        ctx.step("begin", events.append, "began")
        ctx.sleep("rest", "1h")
        events.append(f"try {ctx.retries}")
        assert ctx.retries

    with app.testing(clock="manual") as test:
        handle = it.using(delay="5m").enqueue()
        for duration, count in [("299s", 0), (1, 1), ("59m 59s", 1), (1, 2), (59, 2), (timedelta(seconds=1), 3)]:
            with pytest.raises(TimeoutError):
                handle.result()
            test.advance(duration)
            assert len(events) == count
        assert handle.get()["status"] == "FINISHED" and events == ["began", "try 0", "try 1"]


def test_a_schedule_runs_only_under_the_manual_clock_and_each_run_is_new(app):
    keys = []

    @app.task(cron="30 * * * *", timezone="Asia/Kolkata")
    def hourly(ctx: Context):
        ctx.step("note", lambda: keys.append(ctx.idempotency_key))

    with app.testing() as test:
        test.advance("1d")
    assert not keys
    with app.testing(clock="manual") as test:
        test.advance("1d")
        schedule = hourly.handle("cron:shop:hourly")
        assert len(set(keys)) == 24 and schedule.get()["next_run"].endswith(":00:00.000Z")
        schedule.cancel()
        test.advance("1d")
        assert len(keys) == 24
        with pytest.raises(Refused, match="never fire"):
            hourly.using(cron="0 0 30 2 *").enqueue()


@pytest.mark.parametrize(
    ("schedule", "start", "times"),
    [
        ("0 9 1-7 * */7", "2030-01-01T00:00", ["2030-01-06T14:00", "2030-02-03T14:00"]),
        ("0 9 13 * FRI", "2030-01-10T00:00", ["2030-01-11T14:00", "2030-01-13T14:00"]),
        ("30 2 * * *", "2030-03-10T00:00", ["2030-03-10T07:00", "2030-03-11T06:30"]),
        ("30 1 * * *", "2030-11-03T00:00", ["2030-11-03T05:30", "2030-11-04T06:30"]),
        ("30 * * * *", "2030-11-03T05:00", ["2030-11-03T05:30", "2030-11-03T06:30", "2030-11-03T07:30"]),
        ("*/20 0 0 1 jan *", "2030-06-01T00:00", ["2031-01-01T05:00", "2031-01-01T05:00:20"]),
    ],
)
def test_schedules_follow_the_managers_rules(schedule, start, times):
    moments = [datetime.fromisoformat(f"{each}+00:00").timestamp() for each in (start, *times)]
    assert [Cron(schedule, "America/New_York").after(each) for each in moments[:-1]] == moments[1:]


def test_a_cron_task_cannot_continue_as_new(app):
    @app.task
    def it(ctx: Context):
        ctx.continue_as_new(it.prepare())

    with app.testing():
        assert failure(it.using(cron="@daily").enqueue())["error"]["type"] == "invalid_step"


def test_a_function_lingers_only_so_long(app):
    calls = []

    @app.task(linger="1m")
    def it(ctx: Context):
        calls.append(ctx.attempt)
        return [ctx.receive("a"), ctx.receive("b")]

    with app.testing() as test:
        handle, left_lingering = it.enqueue(), it.using(linger="1d").enqueue()
        for duration, name in [("59s", "a"), ("61s", "b")]:
            test.advance(duration)
            handle.send(name, name)
        assert handle.result() == ["a", "b"] and calls == [1, 1, 3] and not left_lingering.get()["done"]


def test_a_time_with_no_zone_is_local_unless_the_task_has_a_zone(project, west):
    project.dev("handlers:app")
    same, naive = project.app.remote("same"), datetime(2100, 1, 1, 9)
    for options, utc in [({}, "2100-01-01T14:00"), ({"timezone": "Asia/Tokyo"}, "2100-01-01T00:00")]:
        task = same.using(next_run=naive).using(**options).enqueue(value=1).get()
        assert task["next_run"].startswith(utc)
    handle = same.using(expires=datetime.now() + timedelta(hours=1)).enqueue(value=1)
    assert handle.result(60) == 1
    assert same.using(next_run=naive.replace(tzinfo=timezone.utc)).prepare().as_task()["next_run"].endswith("+00:00")
