"""Stores messages and states under Celery's ids, which Celery may use again and Baton may not."""

import logging
from collections.abc import Sequence
from typing import Any

from celery import states
from celery.exceptions import TaskRevokedError
from kombu.exceptions import OperationalError

from baton_tasks import Prepared, Refused, Task, app_name_for
from baton_tasks.celery import _message, _policy, _states
from baton_tasks.celery._link import Link
from baton_tasks.celery._message import Message
from baton_tasks.celery._turn import CURRENT, Meta, shielded, to_follow, turn_of

logger = logging.getLogger("baton_tasks")

#: The names of the messages that a task waits for: when it has been replaced, and before a retry.
REPLACEMENT, REVOKED = "replacement", "revoked"
# Others may take an id between two of these requests, but not for ever.
MOST_TRIES = 10


def put(link: Link, id: str, task: Prepared[Any]) -> Task | None:
    """Gives the task that has the id already, if there is one."""
    for _ in range(MOST_TRIES):
        try:
            link.baton.enqueue_all([task])
            return None
        except Refused as refusal:
            if refusal.status != 409:
                raise
        if other := link.find(id):
            return other
    raise OperationalError(f"the id `{id}` keeps being taken and given up")


def overwrite(link: Link, id: str, task: Prepared[Any]) -> None:
    """If another takes the id meanwhile, that one counts as the later."""
    link.handle(id).delete()
    put(link, id, task)


def send(link: Link, app: Any, messages: Sequence[Message]) -> None:
    with shielded():
        new = []
        for message in messages:
            if turn := turn_of(_message.header(message, "id")):
                turn.next = message
            else:
                message["celery"] |= to_follow()
                new.append((message, _policy.prepare_first(link, app, message)))
        if len(new) > 1:
            try:
                link.baton.enqueue_all(task for _, task in new)
                return
            except Refused as refusal:
                if refusal.status != 409:
                    raise
        for message, task in new:
            if other := put(link, _message.header(message, "id"), task):
                send_again(link, app, message, task, other)


def send_again(link: Link, app: Any, message: Message, task: Prepared[Any], other: Task) -> None:
    id, earlier = other["id"], _states.params_of(other)
    if _states.is_record(other):
        if earlier["meta"]["status"] == states.REVOKED:
            app.backend.end_chain(message["celery"].get("chain"), TaskRevokedError("revoked"), states.REVOKED)
        else:
            overwrite(link, id, task)
    elif CURRENT.get() and "celery" in earlier and is_same_canvas(earlier, message):
        # It replaces that task, which waits for it. Or else its sender has run twice, and nothing reads it.
        key = f"replacement-{_message.header(message, 'replaced_task_nesting') or message['celery']['sent_at']}"
        link.tell(id, REPLACEMENT, {"next": message}, key)
        logger.debug("the task %s has been sent before", id)
    elif other["done"]:
        overwrite(link, id, task)
    else:
        raise OperationalError(f"the `task_id` {id} belongs to a task that has not ended, and Baton runs an id once")


def is_same_canvas(one: Message, other: Message) -> bool:
    return bool(_message.header(one, "root_id") == _message.header(other, "root_id"))


def put_record(link: Link, app: Any, id: str, meta: Meta) -> Task | None:
    record = link.baton.remote(_states.RECORD, app_name=app_name_for(app.conf.task_default_queue))
    task = record.using(id=id, enabled=False, **_policy.of_app(app)).prepare({"meta": meta, **to_follow()})
    other = put(link, id, task)
    # One that is not done would never be deleted.
    if other is None or (_states.is_record(other) and not other["done"]):
        link.handle(id).cancel()
    return other


def store(link: Link, app: Any, id: str, meta: Meta) -> None:
    """For an id other than that of the task which is running."""
    with shielded():
        if not (other := put_record(link, app, id, meta)):
            return
        is_ready = meta["status"] in states.READY_STATES
        if other["done"] or _states.is_record(other):
            status = _states.read(link, other)["status"]
            if status != states.SUCCESS and not (is_ready and status == meta["status"]):
                link.handle(id).delete()
                put_record(link, app, id, meta)
        elif is_ready and CURRENT.get():
            link.tell(id, REPLACEMENT, {"meta": meta})
        else:
            raise NotImplementedError(f"on Baton, only the task {id} itself can `update_state` until it has ended")


def revoke(link: Link, app: Any, id: str, terminate: bool) -> None:
    """A task that has not been sent yet, such as a later one of a chain, gets a record that stops it when it is."""
    with shielded():
        task = link.find(id) or put_record(link, app, id, _states.revoked("revoked"))
        if task is None:
            return
        if _states.is_record(task):
            if _states.params_of(task)["meta"]["status"] not in states.READY_STATES:
                store(link, app, id, _states.revoked("revoked"))
        elif task["status"] == "EXECUTED" and not terminate:
            link.tell(id, REVOKED)
        elif not task["done"]:
            link.handle(id).cancel()
