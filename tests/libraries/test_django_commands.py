"""`manage.py baton_worker` and `baton_dev`, their settings, and what they outlast."""

import pytest
from django_project import Bookshop, Postgres
from support import until
from test_guides import blocks


def test_tasks_go_on_after_the_database_restarts(project):
    project.servers()
    database = Postgres(project)
    project.environment["BATON_DATABASE_URL"] = database.url
    project.manager()
    shop = Bookshop(project, database.url, QUEUES=["default", "mail.urgent"], OPTIONS={"DATABASE": "default"})
    shop.manage("migrate")
    worker = shop.worker("-Q", "default", "--concurrency", 2, queues=1)
    many = """
        order = Order.objects.create(title="Emma")
        results = [task.enqueue(order.pk) for task in (ship, title_of) for _ in range(4)]
        assert {value(result) for result in results} == {"Emma"}
    """
    # This leaves the worker's threads with connections that they keep.
    id = shop.python(many + "    print(held.enqueue('restarted').id)")
    project.noted("began-restarted")
    database.crash()
    database.start()
    project.write("restarted")
    shop.python(many + f"    value(held.get_result({id!r}))")
    assert worker.poll() is None


def test_a_backlog_runs_by_priority_on_the_chosen_queues_and_outlasts_a_killed_worker(project):
    project.manager()
    shop = Bookshop(project, QUEUES=[])
    shop.manage("migrate")
    project.api("apps/any-20-name", {"paused": True}, "PUT")
    held, other = shop.python("""
        for priority in (0, -100, 100, 5):
            arrive.using(priority=priority, queue_name="any name").enqueue(priority)
        print(held.enqueue("killed").id, mail.enqueue("ann").id)
    """).split()
    doomed = shop.worker("-Q", "default", queues=1, BATON_PING_INTERVAL="1s")
    project.noted("began-killed")
    doomed.kill()
    worker = shop.worker("-Q", "any name", "--queues=default", "--concurrency", 1, "--set", "max_calls=2")
    project.api("apps/any-20-name", {"max_concurrency": 1}, "PUT")
    assert project.noted("arrivals", 4) == ["100", "5", "0", "-100"]

    project.noted("began-killed", 2)
    project.write("killed")
    shop.python(f"result = held.get_result({held!r}); assert value(result) == result.attempts > 1")
    assert project.api(f"tasks/{other}")["status"] in ("IDLE", "QUEUED")
    worker.stop()


def test_baton_dev_serves_every_queue_at_the_backends_url_and_reloads(project):
    project.listen()
    url = project.environment.pop("BATON_URL")
    del project.environment["BATON_HTTP_LISTEN"]
    shop = Bookshop(project, "baton.db", OPTIONS={"URL": url, "TOKEN": "a-secret-for-tests", "DATABASE": "default"})
    dev = shop.dev("--reload")
    shop.manage("migrate")
    shop.python("assert value(mail.enqueue('ann')) and value(elsewhere.double.enqueue(2)) == 4")
    path = project.directory / "bookshop/orders/elsewhere.py"
    path.write_text(path.read_text().replace("2 * number", "3 * number"))
    until(lambda: shop.python("print(value(elsewhere.double.enqueue(2)))") == "6")
    dev.stop()
    assert "a-secret-for-tests" not in dev.log


@pytest.mark.parametrize(
    ("command", "backend", "cause"),
    [
        (["check"], {"ENQUEUE_ON_COMMIT": True}, "TASKS['default'] has 'ENQUEUE_ON_COMMIT', which"),
        (["baton_dev"], {"OPTIONS": {"DATABASE": "default"}}, "but baton_dev reads only"),
        (["baton_worker", "-Q", "default,mial"], {}, "the queue 'mial' is not in QUEUES"),
        (["baton_worker"], {"QUEUES": []}, "name those to serve with -Q"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(project, command, backend, cause):
    assert cause in Bookshop(project, **backend).manage(*command, code=1)


def test_a_bad_setting_is_refused_by_name(project):
    Bookshop(project).python("""
        from django.core.exceptions import ImproperlyConfigured
        from baton_tasks.django import Backend

        for params, cause in (
            ({"QUEUES": "default"}, "must be a list"),
            ({"OPTIONS": {"url": "x"}}, "['OPTIONS'] has 'url', which"),
            ({"OPTIONS": {"POLICY": {"cron": "@daily"}}}, "['POLICY'] has 'cron', which"),
            ({"OPTIONS": {"DATABASE": "other"}}, "'other', which is not in DATABASES"),
            ({"OPTIONS": {"RETRY_FOR": "30"}}, "['RETRY_FOR'] must be a number"),
            ({"OPTIONS": {"SCHEMA": "jobs"}}, "only with 'DATABASE'"),
        ):
            with raises(ImproperlyConfigured, cause):
                Backend("default", params)
    """)


def test_the_guide(project):
    settings, tasks, script, in_a_transaction, *_ = blocks("docs/how-to/django.md", "python")
    project.write("bookshop/orders/tasks.py", tasks.replace("django.tasks", "bookshop.framework"))
    project.write("bookshop/bookshop/urls.py", "urlpatterns = []")
    own = (project.directory / "bookshop/bookshop/settings.py").read_text().replace(', "baton_tasks.django"]', "]")
    project.write("bookshop/bookshop/settings.py", f"{own}\n{settings}")
    shop = Bookshop(project)
    shop.dev()
    assert shop.python(script) == "16.5"
    project.write("bookshop/bookshop/settings.py", f"{own}\n{settings}\n{in_a_transaction}")
    assert shop.python("print(default_task_backend.settings.database)") == "default"
