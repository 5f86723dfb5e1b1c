"""A TaskFlow job board on Baton: `taskflow.jobs.backends.fetch(name, {"board": "baton"}, persistence=...)`."""

from baton_tasks.taskflow._board import Board
from baton_tasks.taskflow._job import Job

__all__ = ["Board", "Job"]
