"""Runs an application's tasks in a test, with no server. `with app.testing() as test:` gives a `Test`."""

from baton_tasks.testing._runner import MOST_CALLS, Test
from baton_tasks.testing._task import Enqueued

__all__ = ["MOST_CALLS", "Enqueued", "Test"]
