"""The Celery project of apps/shop_celery.py, for a test that is its client."""

import importlib.util
from unittest import mock

from celery import _state


def celery_url(project):
    project.listen()
    project.environment["CELERY_URL"] = project.url.replace("http", "baton")
    return project.environment["CELERY_URL"]


def load(project, name="shop_celery", url=None):
    """A copy of the module that is this project's own."""
    spec = importlib.util.spec_from_file_location(name, project.directory / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    # Celery would give these tasks to every application that is made later.
    unshared = mock.patch.object(_state, "_on_app_finalizers", set(_state._on_app_finalizers))
    with unshared, mock.patch.dict("os.environ", CELERY_URL=url or celery_url(project)):
        spec.loader.exec_module(module)
        module.app.finalize()
    module.app.set_current()
    project.callback(module.app.close)
    return module
