"""The guide to durable functions, and the examples that its code is from."""

import os
import shutil
import signal
from textwrap import indent

import pytest
from support import PATIENCE, REPOSITORY
from test_guides import blocks

EXAMPLES = REPOSITORY / "examples/python"


@pytest.fixture
def project(project):
    shutil.copytree(EXAMPLES, project.directory, dirs_exist_ok=True)
    return project


def test_the_code_of_the_guide_is_that_of_the_examples():
    source = "".join(path.read_text() for path in EXAMPLES.glob("*.py"))
    code = blocks("docs/how-to/durable-functions.md", "python")
    assert code and [block for block in code if block not in source and indent(block, "    ") not in source] == []


def test_the_order_is_charged_once_and_can_run_again_from_a_step(project):
    dev = project.dev("orders:app")
    shipped = "shipped a parcel of tea and a parcel of cups"
    assert project.run("python3", "orders.py") == f"{shipped}\n"
    order = project.app.remote("checkout").handle("order-7")
    before = order.steps()
    assert "charge" in project.run("sh", "-ec", *blocks("docs/how-to/durable-functions.md", "sh"))
    assert order.result(PATIENCE) == shipped
    assert [step["name"] for step in order.steps() if step not in before] == ["pack", "ship"]
    assert dev.log.count("charging 1990 cents") == 1


def test_the_tests_of_the_order(project):
    assert "2 passed" in project.run("pytest", "test_orders.py")


def test_the_pages_survive_a_kill(project):
    dev = project.dev("pages:app")
    client = project.start("python3", "pages.py")
    dev.logged("page 10 in process")
    os.kill(int(dev.log.partition("page 10 in process ")[2].split()[0]), signal.SIGKILL)
    assert client.wait(PATIENCE) == 0 and client.log == "2000\n"
    dev.logged("page 20 in process")
    counts = [dev.log.count(f"worker: page {page} in process") for page in range(1, 21)]
    assert counts[:9] == [1] * 9 and min(counts) == 1 and sum(counts) <= 21
