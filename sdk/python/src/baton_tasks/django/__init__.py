"""Baton as the backend of Django's tasks: `TASKS = {"default": {"BACKEND": "baton_tasks.django.Backend"}}`."""

from baton_tasks.django._backend import Backend

__all__ = ["Backend"]
