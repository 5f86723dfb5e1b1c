"""The manual's commands and SQL, each run as it stands against a manager that has the tasks it names."""

import re

import psycopg
import pytest
from support import PATIENCE, REPOSITORY, failure, until
from test_guides import blocks

SHOP = """
    from baton_tasks import Baton, Context

    app = Baton("shop")


    @app.task
    def charge(email: str) -> str:
        if "@" not in email:
            raise TimeoutError("the gateway did not answer")
        return "charged"


    @app.task
    def approve(ctx: Context) -> bool:
        return ctx.receive("approval", type=bool)
"""


def shell(project, script):
    address = project.url.removeprefix("http://")
    script = script.replace("curl ", "curl --fail-with-body --silent ").replace("127.0.0.1:7420", address)
    return project.run("bash", "-eo", "pipefail", "-c", script)


def commands(page):
    return blocks(f"docs/{page}.md", "sh")


@pytest.fixture
def shop(project):
    project.write("shop.py", SHOP)
    project.manager()
    project.worker("shop:app")
    failure(project.enqueue("charge", {"id": "order-1042"}, email="nobody"))
    return project


def test_on_call(shop):
    shop.enqueue("approve", {"id": "order-7"})
    for id in ["album-7", "publish-report"]:
        shop.result("charge", {"id": id}, email="ada@example.com")
    (shown,) = blocks("docs/how-to/on-call.md", "console")
    assert shell(shop, "baton errors").split()[:9] == shown.splitlines()[1].split()
    look, retry, *rest = commands("how-to/on-call")
    assert "the gateway did not answer" in shell(shop, look)
    shell(shop, f"{retry.strip()} --yes")
    order = shop.app.remote("charge").handle("order-1042")
    assert failure(order)["attempt"] == 2
    executor = shop.api("executors")["executors"][0]["id"]
    edit, message, *rest = rest
    shell(shop, edit + message)
    assert order.result(PATIENCE) == "charged" and shop.app.remote("approve").handle("order-7").result(PATIENCE)
    shell(shop, "".join(rest).replace("EXECUTOR_ID", executor))


def test_the_api_and_its_sql(project):
    project.write("shop.py", SHOP)
    project.environment["BATON_TOKEN"] = "a-long-token-for-the-test"
    manager = project.manager()
    *open_to_all, token = commands("reference/api")
    assert '"token"' in shell(project, token)
    end_sessions, *access = "".join(commands("how-to/access")).splitlines()
    # It fails when it finds none, since the address may be mistyped.
    assert "Ended 0 sessions" in shell(project, f"! {end_sessions}")
    shell(project, "\n".join(access))
    assert "key.create" in shell(project, "baton audit")
    with psycopg.connect(project.database_url, autocommit=True) as sql:
        for block in blocks("docs/reference/api.md", "sql"):
            sql.execute(block)
        until(lambda: sql.execute("SELECT FROM tasks WHERE app_name = 'mailer'").rowcount == 2)
    manager.stop()
    del project.environment["BATON_TOKEN"]
    project.dev()
    assert '"result":[{"n":1}]' in shell(project, "".join(open_to_all)).replace(" ", "")


def test_boards(project):
    project.dev()
    shell(project, *commands("reference/boards"))
    assert project.api("tasks/scan-1")["status"] == "FINISHED"


def test_flow_control(project):
    project.manager()
    shell(project, re.sub(r"(baton bulk .*)", r"\1 --yes", "".join(commands("reference/flow-control"))))
    assert [task["app_name"] for task in project.api("tasks")["tasks"]] == ["mailer"]


def test_a_deploy_and_a_worker(shop):
    check, *workers = commands("how-to/deploying")[0].splitlines()
    assert "0 would go wrong" in shell(shop, check)
    workers.append(commands("reference/cli")[-1].replace("BATON_REDIS_URL=redis://127.0.0.1:6379", ""))
    for command in workers:
        worker = shop.start("bash", "-c", f"exec {command}")
        worker.logged("executor started")
        worker.stop()


def test_the_first_steps_are_short():
    pages = list((REPOSITORY / "docs/first-steps").glob("*.md"))
    assert len(pages) == 4 and sum(len(page.read_text().split()) for page in pages) < 1500
