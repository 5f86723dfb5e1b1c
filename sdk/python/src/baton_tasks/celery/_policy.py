"""The Baton task that carries a Celery message: its method, application and options."""

import math
from typing import Any

from celery import signals
from celery.utils.time import maybe_timedelta, rate

from baton_tasks import Prepared, app_name_for
from baton_tasks.celery import _message
from baton_tasks.celery._link import Link
from baton_tasks.celery._message import Message

#: The methods that a worker has besides the project's tasks.
CHORD, ENDED = "celery:chord", "celery:ended"
#: Those two only keep a canvas going, so they do not wait behind a backlog.
URGENT = 1_000
# Celery's own retries and time limits are kept by the worker. Baton's retries are left for a process that dies.
EVERY_TASK = {"max_retries": 3, "max_exec_timeout": "100y"}
BATONS_OWN = ("echo", "sleep", "fail", "_TIMER_", "_MESSAGE_", "_MAP_")


def method_for(name: str) -> str:
    return f"celery:{name}" if name in BATONS_OWN else name


def of_app(app: Any) -> dict[str, Any]:
    retention = app.backend.expires
    return {**EVERY_TASK, "retention": retention} if retention else dict(EVERY_TASK)


def chord_lifetime(app: Any) -> float:
    """Seconds for which the results of a chord's header are kept, and so for which it can wait for its tasks."""
    given = maybe_timedelta(app.conf.get("result_chord_expires") or 7 * 86_400)
    return max(given.total_seconds(), app.backend.expires) if app.backend.expires else math.inf


def of_chords(app: Any) -> dict[str, Any]:
    options = of_app(app)
    return options | {"retention": chord_lifetime(app)} if "retention" in options else options


def of_task(app: Any, name: str) -> dict[str, Any]:
    options = of_app(app)
    limit = getattr(app.tasks.get(name), "rate_limit", None)
    if limit and rate(limit) and not app.conf.worker_disable_rate_limits:
        # Evenly spread, as Celery's are. The manager starts quick ones in small bursts.
        count = max(1, int(rate(limit) / 10))
        options |= {"rate_key": f"celery:{name}", "rate_limit": {"count": count, "per": count / rate(limit)}}
    return options


def priority_of(app: Any, message: Message) -> int:
    priority = _message.priority(message)
    return -priority if priority and app.conf.broker_transport_options.get("zero_is_highest") else priority


def prepare(link: Link, app: Any, message: Message, **options: Any) -> Prepared[Any]:
    name, app_name = _message.header(message, "task"), app_name_for(message["celery"]["queue"])
    options = of_task(app, name) | options
    if priority := priority_of(app, message):
        options["priority"] = priority
    return link.baton.remote(method_for(name), app_name=app_name).using(**options).prepare(message)


def prepare_first(link: Link, app: Any, message: Message) -> Prepared[Any]:
    """Under Celery's id. Later messages with that id, for a retry or a replacement, are run by the same task."""
    rest, id = message["celery"], _message.header(message, "id")
    options: dict[str, Any] = {"id": id, **(of_chords(app) if "chord" in rest else {})}
    for name, option in (("eta", "next_run"), ("expires", "expires")):
        if name in rest["headers"]:
            options[option] = _message.moment(message, name, app.timezone)
    if "chain" in rest or "errbacks" in rest or signals.task_revoked.receivers:
        ended = link.baton.remote(ENDED, app_name=app_name_for(rest["queue"]))
        options["on_failure"] = ended.using(priority=URGENT, **of_app(app)).prepare(id=id)
    return prepare(link, app, message, **options)
