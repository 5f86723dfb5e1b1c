"""Fits Celery's tests to one run: short timeouts on both systems, and Baton's worker in place of Celery's."""

import os
import subprocess

import pytest

URL = os.environ["TEST_BROKER"]
if URL.startswith("baton"):
    import baton_tasks.celery  # noqa: F401


def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.timeout(int(os.environ.get("SUITE_TIMEOUT", 90))), append=False)
        if item.get_closest_marker("flaky"):
            item.add_marker(pytest.mark.flaky(reruns=int(os.environ.get("SUITE_RERUNS", 2))), append=False)


@pytest.fixture(scope="session")
def celery_session_worker(celery_session_app):
    """One process that takes one call at a time, as Celery's own fixture has."""
    from celery.contrib.testing.tasks import ping

    command = ["baton", "dev", "suite_worker:app", "--concurrency", "1"]
    environment = os.environ | {"BATON_HTTP_LISTEN": URL.removeprefix("baton://")}
    with open(os.environ["SUITE_LOG"], "w") as log, subprocess.Popen(command, env=environment, stderr=log) as baton:
        try:
            assert ping.delay().get(timeout=30) == "pong"
            yield baton
        finally:
            baton.kill()
