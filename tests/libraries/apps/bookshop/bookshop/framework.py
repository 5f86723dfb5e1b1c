"""The project is the same on either version of Django, but for these imports."""

import django

if django.VERSION >= (6,):
    from django.tasks import default_task_backend, exceptions, signals, task, task_backends
else:
    from django_tasks import default_task_backend, exceptions, signals, task, task_backends

__all__ = ["default_task_backend", "exceptions", "signals", "task", "task_backends"]
