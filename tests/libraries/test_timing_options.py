"""`expires`, `debounce`, rate keys and `failure_retention`, with a manager and in `app.testing()`."""

import sqlite3
from contextlib import closing
from datetime import datetime, timedelta, timezone

import pytest
from support import PATIENCE, Project, failure, until

from baton_tasks import Baton, Context, Refused


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("timing")) as project:
        project.dev("timed:app")
        yield project


@pytest.fixture(params=["manager", "test"])
def app(request):
    """Its task `same` must behave alike in both."""
    if request.param == "manager":
        yield request.getfixturevalue("shop").app
        return
    app = Baton("shop")
    app.task(name="same")(lambda value: value)
    with app.testing():
        yield app


@pytest.fixture
def same(app):
    return app.remote("same")


@pytest.mark.parametrize("target", ["timed:app", "timed.mjs"])
def test_a_definition_holds_them_for_a_caller_that_does_not_know_it(project, target):
    project.dev(target)
    assert project.result("same", value=1) == 1
    failed, finished = (project.enqueue("forgotten", value=value) for value in (0, 1))
    assert failure(project.enqueue("stale", value=1))["error"]["type"] == "expired"

    first, second = (project.enqueue("reindex", value=value) for value in (1, 2))
    assert first.id == second.id and first.get()["commands"][0]["params"] == {"value": 2}
    assert first.get()["debounce"] == {"key": "index", "period": 3600, "max_wait": 7200}

    assert [project.result("limited", value=value) for value in (1, 2)] == [1, 2]
    blocked = project.enqueue("limited", value=3)
    assert project.result("limited", {"rate_key": "another"}, value=4) == 4
    assert blocked.get()["attempt"] == 0

    until(lambda: project.api(f"tasks/{failed.id}") is None)
    assert finished.result(PATIENCE) == 1


def test_expires_is_a_duration_or_a_time(same):
    now = datetime.now(timezone.utc)
    for expires in (0.1, "100ms", timedelta(seconds=0.1), now, now.timestamp()):
        assert failure(same.using(delay="1h", expires=expires).enqueue(value=1))["error"]["type"] == "expired"
    for expires in (3600, "1h", timedelta(hours=1), now + timedelta(hours=1), now.timestamp() + 3600):
        assert same.using(expires=expires).enqueue(value=1).result(PATIENCE) == 1


def test_debounced_calls_share_a_task_until_it_has_begun(app, same):
    debounced = same.using(debounce={"key": "shared", "period": timedelta(hours=1), "max_wait": 0.1})
    prepared = [debounced.using(id=f"edit-{value}").prepare(value=value) for value in range(3)]
    handles = app.enqueue_all(prepared)
    assert [(each.id, each.result(PATIENCE)) for each in handles] == [("edit-0", 2)] * 3
    # The first is known again by its own arguments, though it ran with others.
    assert debounced.using(id="edit-0").enqueue(value=0).result(PATIENCE) == 2
    later = debounced.enqueue(value=3)
    assert later.id != "edit-0" and later.result(PATIENCE) == 3


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"expires": "soon"}, "expires"),
        ({"expires": 0}, "expires"),
        ({"failure_retention": -1}, "failure_retention"),
        ({"rate_limit": "10/s"}, "rate_limit"),
        ({"rate_limit": {"count": 0, "per": 1}}, "rate_limit"),
        ({"debounce": {"period": 1}}, "debounce"),
        ({"debounce": {"key": "a", "period": 1, "maxWait": 1}}, "debounce"),
        ({"debounce": {"key": "a", "period": 1}, "unique_key": "a"}, "cannot go with"),
    ],
)
def test_a_bad_value_is_refused_by_name(same, options, named):
    with pytest.raises(Refused, match=named):
        same.using(**options).enqueue(value=1)


def test_in_a_transaction_the_handle_comes_to_stand_for_the_waiting_task(shop):
    debounced = shop.app.remote("same").using(debounce={"key": "inserted", "period": "1h"})
    waiting = debounced.enqueue(value=1)
    with closing(sqlite3.connect(shop.directory / "baton.db", timeout=PATIENCE)) as connection, connection:
        inserted = debounced.using(connection=connection).enqueue(value=2)
    until(lambda: inserted.get()["id"] == waiting.id)
    assert inserted.id == waiting.id and waiting.get()["commands"][0]["params"] == {"value": 2}


def test_a_test_orders_by_the_period_and_refuses_a_debounced_subtask():
    app, ran = Baton("shop"), []

    @app.task
    def note(name: str) -> None:
        ran.append(name)

    @app.task
    def parent(ctx: Context) -> None:
        ctx.spawn(note.using(debounce={"key": "child", "period": 1}).prepare("child"))

    with app.testing() as test:
        note.using(debounce={"key": "a", "period": "1h"}).enqueue("quiet")
        note.using(delay="30m").enqueue("delayed")
        note.using(debounce={"key": "b", "period": "1h", "max_wait": "1m"}).enqueue("impatient")
        assert "a subtask cannot have `debounce`" in failure(parent.enqueue())["error"]["message"]
        assert ran == ["impatient", "delayed", "quiet"] and len(test.enqueued) == 4
