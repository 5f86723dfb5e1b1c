"""Order keys, batches, events, schedules and failure handlers under `app.testing()`, and what definitions refuse."""

import pytest

from baton_tasks import Baton, Context, Event, FailedTask, Permanent, Refused, TaskFailed

paid = Event("paid", int)


@pytest.fixture
def app():
    return Baton("shop")


def test_order_holds_through_a_pause_and_a_retried_task_goes_to_the_back(app):
    seen = []
    note = app.task(name="note", order_key="k")(lambda n: seen.append(n))
    with app.testing() as test:
        first, second, third = (note.using(priority=n).enqueue(n) for n in (1, 2, 3))
        first.cancel()
        second.pause()
        first.retry()
        test.run()
        assert seen == [] and third.get()["blocked_by"] == second.id
        assert [task["id"] for task in app.list(status="PAUSED")] == [second.id]
        second.resume()
        test.run()
        assert seen == [2, 3, 1]
        with pytest.raises(Refused):
            second.retry()


def test_items_fail_and_are_retried_alone_and_keys_keep_them_apart(app):
    calls = []

    @app.batch(size=3, wait="1m", max_retries=1)
    def double(ctx: Context, numbers: list[int]) -> list[int | Exception]:
        calls.append(numbers)
        is_early = [n == 2 and not item.retries for n, item in zip(numbers, ctx.items, strict=True)]
        return [OSError() if early else 2 * n for n, early in zip(numbers, is_early, strict=True)]

    with app.testing():
        apart = double.using(batch={"key": "b"}).enqueue(9)
        assert [each.result() for each in [*map(double.enqueue, (1, 2, 3)), apart]] == [2, 4, 6, 18]
    assert calls == [[1, 2, 3], [9], [2]]


@pytest.mark.parametrize("results", [[1], [1, 2, 3], "ab", {1: 1, 2: 2}, 5])
def test_the_wrong_number_of_results_fails_every_item(app, results):
    task = app.batch(size=2, name="task")(lambda items: results)
    with app.testing() as test:
        app.enqueue_all([task.prepare(1), task.prepare(2)])
        test.run()
        assert [each.error["type"] for each in test.enqueued] == ["invalid_result"] * 2


def test_a_group_follows_events_enqueues_callbacks_and_alerts(app):
    @app.task(on=paid)
    def receipt(cents: int) -> None:
        raise Permanent("no paper")

    @app.task
    def thanks(ctx: Context) -> int:
        return ctx.parent.result

    @app.task
    def pay() -> int:
        app.publish(paid, 5, id="once")
        app.publish(paid, 5, id="once")
        return 7

    @app.on_failure
    def alert(failed: FailedTask) -> None:
        receipt.enqueue(failed.params["cents"] + 1)

    with app.testing() as test:
        pay.using(group="acme", on_success=thanks.prepare()).enqueue()
        test.run()
        assert {task.options["group"] for task in test.enqueued} == {"acme"} and len(test.published) == 1
        assert [task.params["cents"] for task in test.failed] == [5, 6, 7, 8]
        assert [task.result for task in test.enqueued if task.name == "thanks"] == [7]


def test_a_declared_or_remote_task_needs_a_stub(app):
    @app.declare
    def scale(width: int) -> str: ...

    price = app.remote("price", app_name="other")
    with app.testing() as test:
        with pytest.raises(TaskFailed, match="only declares it"):
            scale.enqueue(1).result()
        test.stub(scale, lambda size: f"{size}px")
        test.stub(price, lambda item: len(item))
        assert (scale.enqueue(width=2).result(), price.enqueue(item="tea").result()) == ("2px", 3)


def test_a_schedule_is_changed_triggered_and_deleted(app):
    seen = []
    note = app.task(name="note")(lambda n: seen.append(n))
    with app.testing() as test:
        app.schedules.put("s", note.prepare(1), cron="@daily")
        test.advance("1d")
        due = app.schedules.put("s", note.prepare(2), cron="@daily")["next_run"]
        app.schedules.trigger("s").result()
        assert seen == [1, 2] and app.schedules.get("s")["next_run"] == due
        app.schedules.delete("s")
        test.advance("3d")
        assert seen == [1, 2] and app.schedules.list() == []


def test_slips_are_refused_where_they_are_made(app):
    plain, items = app.task(name="plain")(lambda n: n), app.batch(size=2, name="items")(lambda items: None)
    declared = app.declare(name="declared")(lambda width: None)
    slips = {
        "bad data for the event": lambda: app.publish(paid, "five"),
        "key is text": lambda: paid.key(None),
        "with no key": lambda: app.task(on=paid.key(1)),
        "needs just one parameter": lambda: app.task(on=paid, name="two")(lambda a, b: None),
        "from 1 to 1000": lambda: app.batch(size=0),
        "one item": lambda: items.enqueue(1, 2),
        "one task at a time": lambda: plain.using(batch={"size": 5}),
        "is declared as": lambda: declared.implement(lambda height: None),
        "only declared": lambda: declared(1),
        "leave it out": lambda: app.schedules.list(group=None),
    }
    with app.testing():
        for words, slip in slips.items():
            with pytest.raises((TypeError, ValueError), match=words):
                slip()
