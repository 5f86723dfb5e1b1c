"""Celery's remote control. The manager answers in place of the workers."""

import json
import threading
from collections.abc import Callable
from typing import Any, NoReturn

from kombu.message import Message
from kombu.utils.functional import maybe_list

from baton_tasks.celery import _store
from baton_tasks.celery._link import Link


class Exchange(threading.local):
    """A command is sent on one connection, and then the same thread listens on another."""

    replies: tuple[dict[str, Any], ...] = ()
    listener: Callable[[Any], None] | None = None


LAST = Exchange()


def refuse(what: str) -> NoReturn:
    raise NotImplementedError(f"{what} does not work on Baton; use its dashboard, its API or the `baton` command")


def obey(link: Link, app: Any, command: dict[str, Any]) -> None:
    arguments = command["arguments"]
    if command["method"] == "revoke":
        for id in maybe_list(arguments["task_id"]) or ():
            _store.revoke(link, app, str(id), bool(arguments.get("terminate")))
        LAST.replies = ({"baton": {"ok": "revoked"}},)
    elif command["method"] == "ping":
        executors = link.executors()
        names = command["destination"] or [each["id"] for each in executors]
        LAST.replies = tuple({name: {"ok": "pong"}} for name in names if any(answers(each, name) for each in executors))
    else:
        refuse(f"the remote control command `{command['method']}`")


def answers(executor: dict[str, Any], name: str) -> bool:
    """To its id, and to any of Celery's names for a worker on its machine, such as `celery@HOST`."""
    return name == executor["id"] or ("@" in name and name.rpartition("@")[2] == executor.get("host"))


def is_for_replies(queue: str) -> bool:
    return ".reply." in queue and queue.endswith(".pidbox")


def deliver_a_reply() -> None:
    if not LAST.replies or not LAST.listener:
        raise TimeoutError
    reply, LAST.replies = LAST.replies[0], LAST.replies[1:]
    LAST.listener(Message(json.dumps(reply), content_type="application/json", content_encoding="utf-8"))
