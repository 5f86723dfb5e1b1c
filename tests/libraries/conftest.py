"""Fixtures. `tests/run` gives the programs' directory in BATON_PROGRAMS, and a server in BATON_TEST_POSTGRES_URL."""

import pytest
from support import Project


@pytest.fixture
def project(tmp_path):
    with Project(tmp_path) as project:
        yield project


@pytest.fixture(params=["handlers:app", "handlers.mjs"], ids=["python", "node"])
def target(request):
    """The same tasks in each language."""
    return request.param
