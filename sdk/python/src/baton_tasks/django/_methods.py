"""The Baton method that runs a Django task.

A worker must list its methods when it starts, but Django's tasks can be in any module. So those in an installed
app's `tasks` module have a method each, and all others share one.
"""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from typing import Any

from django.apps import apps
from django.utils.module_loading import import_string, module_has_submodule

from baton_tasks.django._framework import InvalidTask, Task

SHARED = "django_task"


def method_of(task: Task[..., Any]) -> str:
    module = task.func.__module__
    if module == "__main__" or find(task.module_path).func is not task.func:
        raise InvalidTask(f"a worker could not import `{task.module_path}`; define the task in a module of its own")
    is_listed = module.endswith(".tasks") and apps.ready and apps.is_installed(module.removesuffix(".tasks"))
    return task.module_path if is_listed else SHARED


def listed_tasks() -> Iterator[Task[..., Any]]:
    for config in apps.get_app_configs():
        if module_has_submodule(config.module, "tasks"):
            module = importlib.import_module(f"{config.name}.tasks")
            for name, value in list(vars(module).items()):
                # By its type, since `isinstance` would wake each lazy object that the module has imported.
                if issubclass(type(value), Task) and value.module_path == f"{module.__name__}.{name}":
                    yield value


def find(path: str) -> Task[..., Any]:
    try:
        task = import_string(path)
    except ImportError as error:
        raise InvalidTask(f"the task `{path}` cannot be imported: {error}") from error
    if not isinstance(task, Task):
        raise InvalidTask(f"`{path}` is not a task; put `@task` on the function itself, above its other decorators")
    return task
