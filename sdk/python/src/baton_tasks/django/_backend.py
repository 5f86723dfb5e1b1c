"""Enqueues Django's tasks, and reads their results."""

from __future__ import annotations

from typing import Any

from django.core.exceptions import ImproperlyConfigured

from baton_tasks import Refused
from baton_tasks.django import _methods, _results
from baton_tasks.django._framework import (
    BaseTaskBackend,
    Task,
    TaskResult,
    TaskResultDoesNotExist,
    signals,
    task_backends,
)
from baton_tasks.django._settings import Settings


class Backend(BaseTaskBackend):
    supports_defer = True
    supports_async_task = True
    supports_get_result = True
    supports_priority = True

    def __init__(self, alias: str, params: dict[str, Any]) -> None:
        self.settings = Settings(alias, params)
        super().__init__(alias, params)

    def enqueue(self, task: Task[..., Any], args: Any, kwargs: Any) -> TaskResult[Any]:
        self.validate_task(task)
        params = _results.params_of(task, self.alias, args, kwargs)
        options: dict[str, Any] = {"priority": params["priority"], "next_run": params["run_after"]}
        if (method := _methods.method_of(task)) != task.module_path:
            options["description"] = task.module_path
        handle = self.settings.enqueuer(method, task.queue_name).using(**options).enqueue(params)
        result = _results.ready(handle.id, task, params)
        signals.task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: str) -> TaskResult[Any]:
        handle = self.settings.app.remote(_methods.SHARED).handle(result_id)
        try:
            # In this order, so that the history has each start that the status tells of.
            stored, history = dict(handle.get()), handle.history()
        except Refused as refusal:
            # An id that no task could have is refused as invalid.
            if refusal.status in (404, 422):
                raise TaskResultDoesNotExist(result_id) from None
            raise
        if not (params := _results.stored_params(stored)):
            raise TaskResultDoesNotExist(result_id)
        # A result refreshes through its alias, which may have passed to another backend since the call was stored.
        maker = backend_named(params["backend"])
        if not maker or maker.settings.url != self.settings.url:
            params["backend"] = self.alias
        return _results.current(params, stored, history)


def backends() -> list[Backend]:
    if found := [backend for backend in task_backends.all() if isinstance(backend, Backend)]:
        return found
    raise ImproperlyConfigured('the setting TASKS has no "BACKEND": "baton_tasks.django.Backend"')


def backend_named(alias: str) -> Backend | None:
    """None unless it is one of Baton's."""
    if alias in task_backends and isinstance(backend := task_backends[alias], Backend):
        return backend
    return None
