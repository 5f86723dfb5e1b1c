"""The application that Celery's fixtures make, for a worker in a process of its own."""

import os

from celery.contrib.testing.app import TestApp
from t.integration.tasks import ClassBasedAutoRetryTask

import baton_tasks.celery  # noqa: F401

url = os.environ["TEST_BROKER"]
settings = {"broker_url": url, "result_backend": url, "result_extended": True, "task_create_missing_queues": False}
app = TestApp(config=settings, enable_logging=True)
app.register_task(ClassBasedAutoRetryTask)
