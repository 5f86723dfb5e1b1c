"""The application that serves a project's tasks. `manage.py baton_worker` runs `baton_tasks.django.worker:app`."""

import inspect
import os

from baton_tasks import Baton, app_name_for
from baton_tasks.django import _methods, _run

app = Baton(app_name_for(os.environ.get("BATON_QUEUE") or "default"))
app.task(name=_methods.SHARED)(_run.run)
for task in _methods.listed_tasks():
    app.task(name=task.module_path)(_run.arun if inspect.iscoroutinefunction(task.func) else _run.run)
