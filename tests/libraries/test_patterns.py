"""Order keys, batches, events, schedules, groups and failure handlers, on real workers in both languages."""

import json
import time

import psycopg
import pytest
from support import PATIENCE, failure, until

from baton_tasks import Event, Refused

paid, shipped = Event("paid"), Event("shipped")


@pytest.fixture(params=["python", "node"])
def shop(request, project):
    """Python runs on PostgreSQL and Redis, and Node on SQLite, so that both databases are covered."""
    if request.param == "python":
        project.manager()
        project.process = project.worker("patterns:app")
    else:
        project.process = project.dev("patterns.mjs")
    return project


def notes(project, name, count=1):
    return [json.loads(line) for line in project.noted(name, count)]


def items(project, values, name="double", **options):
    task = project.app.remote(name).using(**options)
    return project.app.enqueue_all(task.prepare(value) for value in values)


def outcome(handle):
    task = handle.get(wait=PATIENCE)
    return task["result"][0] if task["status"] == "FINISHED" else task["error"]["type"]


def test_order_holds_through_retries_waits_pauses_failures_and_cancels(shop):
    hows = ["works", "flaky", "waits", "fails", "works", "works", "works"]
    handles = [shop.enqueue("hook", {"order_key": "k", "priority": n}, n=n, how=how) for n, how in enumerate(hows, 1)]
    until(lambda: handles[2].get()["status"] == "WAITING")
    assert handles[6].get()["blocked_by"] == handles[2].id and "order key `k`" in handles[6].get()["waiting_for"]
    assert shop.result("hook", {"order_key": "other"}, n=100)[0] == 100
    handles[4].pause()
    handles[5].cancel()
    handles[2].send("go")
    until(lambda: handles[6].get().get("blocked_by") == handles[4].id)
    handles[5].retry()
    handles[4].resume()
    handles[5].result(PATIENCE)
    assert notes(shop, "hooks") == [1, 2, 100, 3, 5, 7, 6]


def test_a_batch_waits_until_it_is_full_and_each_item_has_its_own_outcome(shop):
    first, apart = items(shop, [1, 13, "three"]), items(shop, [5, 6, 7], batch={"key": "b", "size": 4, "wait": "1h"})
    assert shop.result("declared", n=1) == 2
    assert {handle.get()["status"] for handle in first + apart} == {"IDLE"}
    handles = first + items(shop, [4])
    assert list(map(outcome, handles)) == [2, "Permanent", "invalid_params", 8]
    assert notes(shop, "batches") == [[[1, handles[0].id], [13, handles[1].id], [4, handles[3].id]]]
    assert list(map(outcome, items(shop, [8, 9], batch={"size": 4, "wait": "100ms"}))) == [16, 18]


def test_a_batch_that_goes_wrong_as_a_whole_fails_or_retries_every_item(shop):
    assert list(map(outcome, items(shop, [-1, 1, 2, 3]))) == ["invalid_result"] * 4
    assert list(map(outcome, items(shop, [-3, 1, 2, 3]))) == ["invalid_step"] * 4
    retried = items(shop, [-2, 1, 2, 3])
    assert list(map(outcome, retried)) == [-4, 2, 4, 6] and [each.get()["retries"] for each in retried] == [1] * 4


def test_the_results_of_a_batch_can_together_pass_the_limit_of_one(shop):
    large, huge, also_large = map(outcome, items(shop, [3 << 20, 5 << 20, 3 << 20], "pad"))
    assert (len(large), huge, len(also_large)) == (3 << 20, "result_too_large", 3 << 20)


def test_an_event_starts_each_subscriber_once_and_bad_data_fails_alone(shop):
    for id, data in [("a", 5), ("a", 5), ("b", 7), ("c", "nine")]:
        shop.app.publish(paid, data, id=id)
    receipts = [shop.app.remote("receipt").handle(task["id"]) for task in shop.app.list(method="receipt")]
    assert list(map(outcome, receipts)) == ["invalid_params", 7, 5] and receipts[0].get()["priority"] == 3
    assert notes(shop, "ledger") == [[5, 7]]
    assert [(each["id"], len(each["started"])) for each in shop.api("published?event=paid")["events"]] == [
        (id, 2) for id in "cba"
    ]
    with pytest.raises(Refused, match="256 KiB"):
        shop.app.publish(paid, "x" * 300_000)


def test_a_wait_takes_each_event_of_its_key_since_the_task_was_submitted(shop):
    shop.app.publish(shipped, "too early", key=7)
    handle = shop.enqueue("track", key="7", count=3)
    for place, key in [("depot", 7), ("elsewhere", 8), ("van", 7)]:
        shop.app.publish(shipped, place, key=key)
    handle.send("go")
    until(lambda: len(handle.steps()) == 3 and handle.get()["status"] == "WAITING")
    assert handle.get()["waits"][0]["sides"][0]["event"] == {"name": "shipped", "key": "7"}
    shop.app.publish(shipped, "door", key=7)
    assert handle.result(PATIENCE) == ["depot", "van", "door"]
    woken = [each["woken"] for each in shop.api("published?event=shipped&key=7")["events"]]
    assert woken == [[handle.id]] * 3 + [[]]


def test_subscriptions_hold_with_no_worker_and_an_event_can_be_in_a_transaction(project):
    manager = project.manager()
    project.worker("patterns.mjs").stop()
    manager.stop()
    project.manager()
    with psycopg.connect(project.database_url) as connection:
        project.app.publish(paid, 1, connection=connection)
        connection.rollback()
        project.app.publish(paid, 2, connection=connection)
    (task,) = until(lambda: list(project.app.list(method="receipt")))
    project.worker("patterns.mjs")
    assert project.app.remote("receipt").handle(task["id"]).result(PATIENCE) == 2


def test_a_schedule_is_changed_during_a_run_which_ends_as_it_began(shop):
    schedules, hook = shop.app.schedules, shop.app.remote("hook").using(group="acme")
    schedules.put("s", hook.prepare(n=1, how="hangs"), cron="* * * * * *")
    until(lambda: schedules.get("s")["status"] == "EXECUTED")
    changed = schedules.put("s", hook.prepare(n=2), cron="0 9 1 1 *", timezone="Asia/Tokyo")
    assert changed["next_run"].endswith("-01-01T00:00:00Z")
    shop.write("open")
    assert until(lambda: schedules.get("s")["last_run"])["status"] == "FINISHED"
    n, due, _ = schedules.trigger("s").result(PATIENCE)
    assert n == 2 and abs(due - time.time()) < PATIENCE and notes(shop, "hooks") == [1, 2]
    assert [each["next_run"] for each in schedules.list(group="acme")] == [changed["next_run"]]
    assert schedules.pause("s")["paused"] and schedules.put("s", hook.prepare(n=3), cron="* * * * * *")["paused"]
    schedules.resume("s")
    assert notes(shop, "hooks", 3)[2] == 3
    schedules.delete("s")
    until(lambda: shop.api("tasks/s") is None)
    with pytest.raises(Refused, match="cron"):
        schedules.put("s", hook.prepare(n=1), cron="0 0 31 2 *")


def test_a_group_follows_the_work_and_a_bulk_delete_leaves_nothing_of_it(shop):
    shop.enqueue("tenant", {"group": "acme", "on_failure": shop.app.remote("hook").prepare(n=99)})
    shop.app.schedules.put("s", shop.app.remote("hook").using(group="acme").prepare(n=1), cron="@yearly")
    until(lambda: len(list(shop.app.list(status="WAITING"))) == 2)
    shop.enqueue("hook", {"group": "acme"}, n=4, how="hangs")
    methods = sorted(task["commands"][0]["method"] for task in shop.app.list(group="acme"))
    assert methods == ["hook"] * 4 + ["ledger", "receipt", "tenant"]
    shop.api("bulk", {"action": "delete", "filter": {"group": "acme"}})
    until(lambda: [task["group"] for task in shop.app.list()] == ["other"])
    assert shop.api("published")["events"] == [] and shop.notes("hooks") == shop.notes("alerts") == []


def test_group_concurrency_holds_back_only_that_group(shop):
    shop.api("apps/shop", {"group_concurrency": 2}, "PUT")
    held = [shop.enqueue("hook", {"group": "acme"}, n=n, how="hangs") for n in range(5)]
    assert shop.result("hook", {"group": "other"}, n=9)[0] == 9
    until(lambda: [each.get()["status"] for each in held] == ["EXECUTED"] * 2 + ["IDLE"] * 3)
    shop.write("open")
    assert [each.result(PATIENCE)[0] for each in held] == list(range(5))


def test_on_failure_hears_once_of_every_kind_of_failure_but_not_of_its_own(shop):
    expected = []
    for n, how, options in [(0, "fails", {}), (1, "hangs", {"max_exec_timeout": 0.2}), (2, "exits", {})]:
        task = failure(shop.enqueue("hook", options, n=n, how=how))
        expected.append([task["id"], "hook", task["error"]["type"], {"n": n, "how": how}])
        assert notes(shop, "alerts", len(expected)) == expected
        until(lambda: all(each["done"] for each in shop.app.list()))
    assert [each[2] for each in expected[1:]] == ["timeout", "worker_lost"]
    shop.enqueue("hook", {"delay": "1h"}, n=3).cancel()
    shop.result("hook", n=4, how="flaky")
    assert [task["status"] for task in shop.app.list(method="alert")] == ["FINISHED", "FINISHED", "FAILED"]


def test_a_callback_knows_its_parent_and_a_worker_names_what_is_unimplemented(shop):
    shop.result("declared", {"on_success": shop.app.remote("hook").prepare(n=1)}, n=41)
    (callback,) = until(lambda: list(shop.app.list(method="hook", status="FINISHED")))
    assert callback["result"] == [[1, None, 42]]
    shop.process.logged("no handler for the declared `forgotten`")


def test_a_list_follows_its_pages(project):
    project.dev()
    ids = [handle.id for handle in items(project, range(450), "none", delay="1h")]
    assert [task["id"] for task in project.app.list()] == ids[::-1]
    assert len(list(project.app.list(limit=201))) == 201


def test_dev_takes_targets_in_both_languages_and_an_event_crosses_them(project):
    project.write(
        "web.mjs",
        """
        import { Baton, event } from "baton-tasks";
        export const app = new Baton("web");
        app.task("banner", { on: event("paid") }, (cents) => `thanks for ${cents}`);
        """,
    )
    project.dev("patterns:app", "web.mjs")
    project.run("baton", "publish", "paid", "5", "--key", "order-1")
    finished = until(lambda: len(found := list(project.app.list(status="FINISHED"))) == 2 and found)
    assert {task["app_name"]: task["result"] for task in finished} == {"shop": [5], "web": ["thanks for 5"]}
    assert "order-1" in project.run("baton", "published", "paid")
