"""The guides that take a FastAPI and an Express application from their first files to production."""

import os
import signal
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
from support import until
from test_guides import blocks

GUIDES = {
    "fastapi": ("python", "shop:app", ["uvicorn", "web:api"], ["pytest", "test_shop.py"], "3 passed"),
    "express": ("ts", "shop.ts", ["tsx", "server.ts"], ["tsx", "--test", "shop.test.ts"], "pass 3"),
}
NPX = 'npx() { "$@"; }\n'


def answers(address):
    try:
        urllib.request.urlopen(f"http://{address}/orders/404")
    except OSError as error:
        return getattr(error, "code", None) == 404


@pytest.fixture(params=GUIDES)
def guide(request, project):
    language, *project.details = GUIDES[request.param]
    page, port = f"docs/how-to/{request.param}.md", str(project.port())
    for block in blocks(page, language):
        project.write(block.split()[1], block.replace("8000", port))
    project.write("package.json", '{"type": "module"}')
    (project.directory / "node_modules/express").symlink_to(Path(os.environ["BATON_TEST_WEB_TOOLS"]) / "express")
    project.environment["UVICORN_PORT"], project.address = port, f"127.0.0.1:{port}"
    return [block.replace("8000", port) for block in blocks(page, "sh")]


def test_its_tests_pass_and_an_order_is_shipped(project, guide):
    target, server, tests, passed = project.details
    assert passed in project.run(*tests)
    project.dev(target)
    web = project.start("setsid", *server)
    project.callback(os.killpg, web.pid, signal.SIGKILL)
    until(lambda: answers(project.address))
    assert project.run("bash", "-ec", NPX + guide[0]).endswith('{"status":"FINISHED","result":"shipped"}')


def test_it_runs_in_production_with_a_key(project, guide):
    project.listen()
    project.servers()
    trying, production = guide
    production = production.replace("redis://127.0.0.1:6379", project.environment["BATON_REDIS_URL"])
    production = production.replace("postgres://baton@127.0.0.1/baton", project.database_url)
    ready = f"until curl -s {project.address}; do sleep 0.1; done\n"
    shell = project.start("setsid", "bash", "-ec", f"{NPX}{production}{ready}{trying}baton schedules; echo ended; wait")

    @project.callback
    def stop():
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)

    shell.logged("ended\n")
    assert '{"status":"FINISHED","result":"shipped"}' in shell.log and "cron:shop:close" in shell.log
