"""Django's tasks on a manager and a worker, with the ORM on the manager's PostgreSQL."""

import json

import pytest
from django_project import Bookshop
from support import Project

pytestmark = pytest.mark.xdist_group("django")


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("django")) as project:
        project.manager()
        shop = Bookshop(project, project.database_url)
        shop.manage("migrate")
        shop.worker()
        yield shop


def options(**options):
    return {"SHOP_TASKS": json.dumps({"OPTIONS": options})}


def test_a_task_uses_the_orm_and_its_result_tells_its_story(shop):
    id = shop.python("""
        order = Order.objects.create(title="Emma")
        result = ship.enqueue(order.pk)
        assert (result.status, result.attempts, result.started_at, result.backend) == ("READY", 0, None, "default")
        assert value(result) == "Emma" and Order.objects.get(pk=order.pk).shipments == 1
        found = ship.get_result(result.id)
        assert found == result and (found.attempts, found.errors, found.args) == (1, [], [order.pk])
        assert found.enqueued_at - timedelta(milliseconds=1) <= found.started_at == found.last_attempted_at
        assert found.started_at <= found.finished_at <= timezone.now()
        assert sorted(signals_of(result)) == ["Backend READY", "Backend RUNNING", "Backend SUCCESSFUL Emma"]
        with raises(exceptions.TaskResultMismatch):
            same.get_result(result.id)
        print(result.id)
    """)
    task = shop.project.api(f"tasks/{id}")
    assert (task["app_name"], task["commands"][0]["method"]) == ("default", "orders.tasks.ship")
    history = shop.project.app.remote("any").handle(id).history()
    assert [change["status"] for change in history] == ["IDLE", "QUEUED", "EXECUTED", "FINISHED"]
    assert task["max_exec_timeout"] > 10 * 365 * 86400, "Django's tasks have no time limit"


def test_async_tasks_and_callers(shop):
    shop.python("""
        async def main():
            result = await title_of.aenqueue((await Order.objects.acreate(title="Persuasion")).pk)
            while not result.is_finished:
                await result.arefresh()
            return await title_of.aget_result(result.id)

        result = asyncio.run(main())
        assert result.return_value == "Persuasion" and "Backend SUCCESSFUL Persuasion" in signals_of(result)
    """)


def test_arguments_arrive_as_django_normalises_them_and_text_stays_text(shop):
    shop.python("""
        result = same.enqueue("[kws.a]", (1, 2**70), b"raw", "\\x00", ctx=None, task="mine", params={3: 0.1})
        kwargs = {"ctx": None, "task": "mine", "params": {"3": 0.1}}
        assert value(result) == [["[kws.a]", [1, 2**70], "raw", "\\x00"], kwargs]
        for bad, cause in (({1}, "set"), (Order(), "Order"), (float("nan"), "NaN")):
            with raises(TypeError, cause):
                same.enqueue(bad)
    """)


def test_a_queue_has_its_own_workers_and_the_context_describes_the_call(shop):
    id = shop.python("""
        result = mail.using(priority=-100).enqueue("ann")
        seen = [result.id, "RUNNING", ["ann"], "mail.urgent", -100, 1]
        assert value(result) == {"seen": seen, "enqueued_at": result.enqueued_at.isoformat(), "queue": "mail.urgent"}
        assert value(mail.using(queue_name="default").enqueue("bob"))["queue"] == "default"
        assert mail.get_result(result.id).task == mail.using(priority=-100)
        print(result.id)
    """)
    assert shop.project.api(f"tasks/{id}")["app_name"] == "mail--urgent"


@pytest.mark.parametrize("use_tz", [True, False])
def test_run_after_holds_a_task_back(shop, use_tz):
    script = """
        soon, far = timezone.now() + timedelta(seconds=0.5), timezone.now() + timedelta(hours=1)
        waiting = same.using(run_after=far).enqueue()
        result = arrive.using(run_after=soon).enqueue("soon")
        assert value(result) >= soon.timestamp() - 0.001 and soon < result.finished_at < far
        waiting = same.get_result(waiting.id)
        assert (waiting.status, waiting.task.run_after, waiting.attempts) == ("READY", far, 0)
    """
    shop.python(script, SHOP_SETTINGS=json.dumps({"USE_TZ": use_tz}))


def test_a_failure_keeps_its_class_and_traceback(shop):
    shop.python("""
        for result in (fails.enqueue("always"), fails_async.enqueue()):
            [error] = ended(result).errors
            assert result.status == "FAILED" and result.finished_at and result.attempts == 1
            assert error.exception_class is OutOfStock and 'raise OutOfStock("none is left")' in error.traceback
            assert "Backend FAILED OutOfStock OutOfStock" in signals_of(result)
        assert ended(fails.enqueue("exit")).errors[0].exception_class is SystemExit
        assert value(same.enqueue("upsets a receiver")) == [["upsets a receiver"], {}]
    """)


def test_a_task_that_is_cancelled_before_it_starts_has_failed(shop):
    shop.python("""
        from baton_tasks import Client

        result = same.using(run_after=timezone.now() + timedelta(hours=1)).enqueue()
        Client().cancel(result.id)
        assert ended(result).errors[0].traceback.startswith("cancelled") and result.finished_at
        assert (result.status, result.started_at) == ("FAILED", None)
    """)


def test_a_policy_gives_retries_and_a_time_limit(shop):
    retries = """
        result = fails.enqueue("once")
        assert value(result) == 2 == result.attempts and result.started_at < result.last_attempted_at
        for how, cause in (("for good", "out of print"), ("result", "cannot be stored")):
            result = ended(fails.enqueue(how))
            assert result.attempts == 1 and cause in result.errors[0].traceback
    """
    shop.python(retries, **options(POLICY={"max_retries": 1, "retry_delay": 0.05}))
    limit = """
        result = ended(hangs.enqueue())
        [error] = result.errors
        assert error.exception_class.__name__ == "TaskFailed" and error.traceback.startswith("timeout")
        print(result.id)
    """
    policy = {"max_exec_timeout": 0.2, "expires": "1h", "failure_retention": 3600, "rate_limit": {"count": 9, "per": 1}}
    stored = shop.project.api(f"tasks/{shop.python(limit, **options(POLICY=policy))}")
    assert stored["expires"] and (stored["failure_retention"], stored["rate_limit"]["count"]) == (3600, 9)


def test_a_task_can_be_in_any_module_that_a_worker_can_import(shop):
    id = shop.python("""
        from bookshop.framework import task

        result = elsewhere.own_id.enqueue()
        assert value(result) == result.id and value(elsewhere.double.enqueue(21)) == 42
        with raises(InvalidTask, "`orders.elsewhere.plain` is not a task"):
            elsewhere.renamed.enqueue()

        @task
        def in_a_script():
            pass

        in_a_script.func.__module__ = "__main__"
        with raises(InvalidTask, "could not import"):
            in_a_script.enqueue()
        print(result.id)
    """)
    task = shop.project.api(f"tasks/{id}")
    assert task["description"] == "orders.elsewhere.own_id"
    task["commands"][0]["params"] |= {"task": "os.mkdir", "args": ["made"]}
    forged = shop.project.api("tasks?wait=60s", {"app_name": "default", "commands": task["commands"]})
    assert "`os.mkdir` is not a task" in forged["error"]["message"] and not (shop.project.directory / "made").exists()


def test_an_id_that_is_no_django_tasks_has_no_result(shop):
    shop.project.api("tasks", {"id": "other", "commands": [{"method": "echo", "params": {"task": 1}}]})
    shop.python("""
        for id in ("unknown", "other", "", "a/b?c", "x" * 300, "\\n"):
            with raises(exceptions.TaskResultDoesNotExist):
                default_task_backend.get_result(id)
    """)


def test_stored_calls_outlast_a_change_of_alias_or_queues(shop):
    id = shop.python("""
        from django.test import override_settings

        from bookshop.framework import task_backends

        result = ended(same.using(queue_name="mail.urgent", run_after=timezone.now()).enqueue(1))
        baton = {"BACKEND": "baton_tasks.django.Backend"}
        immediate = {"BACKEND": exceptions.__package__ + ".backends.immediate.ImmediateBackend"}
        another_manager = baton | {"OPTIONS": {"URL": os.environ["BATON_URL"] + "/another"}}
        for default, alias in ((immediate, "old"), (another_manager, "old"), (baton, "default")):
            with override_settings(TASKS={"default": default, "old": baton}):
                found = task_backends["old"].get_result(result.id)
                found.refresh()
                assert (found.return_value, found.backend, found.task.queue_name) == ([[1], {}], alias, "mail.urgent")
        print(result.id)
    """)
    [stage] = shop.project.api(f"tasks/{id}")["commands"]
    stage["params"] |= {"backend": "gone", "queue_name": "gone"}
    waited = shop.project.api("tasks?wait=60s", {"app_name": "default", "commands": [stage]})
    assert waited["result"] == [[[1], {}]]
    assert shop.project.notes(f"signals-{waited['id']}")[0] == "Backend RUNNING"


def test_a_rollback_enqueues_nothing(shop):
    script = """
        from django.db import connection
        from django.test import Client

        with raises(ValueError):
            Client().get("/order/unpaid")
        with transaction.atomic():
            with raises(KeyError), transaction.atomic():
                undone = same.enqueue("unpaid")
                raise KeyError
            kept = mail.using(priority=3).enqueue("ann")
            with raises(exceptions.TaskResultDoesNotExist):
                kept.refresh()

        assert value(ship.get_result(Client().get("/order/paid").text)) == "paid"
        assert value(kept)["seen"][3:5] == ["mail.urgent", 3]
        assert value(asyncio.run(same.aenqueue(1))) == [[1], {}]
        with raises(exceptions.TaskResultDoesNotExist):
            undone.refresh()
        assert not Order.objects.filter(title="unpaid").exists()
        with connection.cursor() as cursor:
            cursor.execute("SELECT count(*) FROM tasks")
            print(cursor.fetchone()[0])
    """
    before = len(shop.project.api("tasks?limit=1000")["tasks"])
    assert int(shop.python(script, **options(DATABASE="default"))) == before + 3
