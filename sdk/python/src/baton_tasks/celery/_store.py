"""Stores messages and states under Celery's ids, which Celery may use again and Baton may not."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from celery import states
from celery.exceptions import TaskRevokedError
from kombu.exceptions import OperationalError

from baton_tasks import Prepared, Refused, Task, app_name_for
from baton_tasks.celery import _message, _policy, _states
from baton_tasks.celery._link import Link
from baton_tasks.celery._message import Message
from baton_tasks.celery._turn import CURRENT, Meta, origin_for, shielded, turn_of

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
        new, sender = [], CURRENT.get()
        for message in messages:
            id = _message.header(message, "id")
            own = turn_of(id)
            message["celery"] |= origin_for(id, own or sender)
            if own:
                own.next = message
            elif sender and id in sender.replacing:
                link.tell(id, REPLACEMENT, {"next": message}, sender.replacing[id])
            else:
                new.append((id, message, _policy.prepare_first(link, app, message)))
        if len(new) > 1:
            try:
                link.baton.enqueue_all(task for _, _, task in new)
                return
            except Refused as refusal:
                if refusal.status != 409:
                    raise
        for id, message, task in new:
            if other := put(link, id, task):
                send_again(link, app, message, task, other)


def send_again(link: Link, app: Any, message: Message, task: Prepared[Any], other: Task) -> None:
    id, earlier = other["id"], _states.params_of(other)
    if _states.is_record(other) and is_revoked(earlier["meta"]):
        store(link, app, id, _states.revoked("revoked"))
        app.backend.end_chain(message["celery"].get("chain"), TaskRevokedError("revoked"))
    elif _states.is_record(other) or may_take_over(other, earlier.get("celery", {}), message["celery"]):
        overwrite(link, id, task)


def may_take_over(other: Task, its_origin: Mapping[str, Any], origin: Mapping[str, Any]) -> bool:
    """Not if the sender is only running again, or is of the same group. And a task that has not ended keeps its id."""
    if any(name in origin and its_origin.get(name) == origin[name] for name in ("sender", "sender_group")):
        return False
    if not other["done"]:
        raise OperationalError(f"the `task_id` {other['id']} belongs to a task that has not ended, so it is not free")
    return True


def is_revoked(meta: Meta) -> bool:
    return bool(meta["status"] == states.REVOKED or meta.get("is_revoked"))


def put_record(link: Link, app: Any, id: str, meta: Meta) -> Task | None:
    record = link.baton.remote(_states.RECORD, app_name=app_name_for(app.conf.task_default_queue))
    params = {"meta": meta, **origin_for(id, CURRENT.get())}
    task = record.using(id=id, enabled=False, **_policy.of_chords(app)).prepare(params)
    other = put(link, id, task)
    # One that is not done would never be deleted.
    if other is None or (_states.is_record(other) and not other["done"]):
        link.handle(id).cancel()
    return other


def store(link: Link, app: Any, id: str, meta: Meta) -> None:
    """For an id other than that of the task which is running."""
    with shielded():
        turn, is_ready = CURRENT.get(), meta["status"] in states.READY_STATES
        if turn and is_ready and id in turn.replacing:
            return link.tell(id, REPLACEMENT, {"meta": meta}, turn.replacing[id])
        if not (other := put_record(link, app, id, meta)):
            return
        if other["done"] or _states.is_record(other):
            before = _states.read(link, other)
            stays = before["status"] == meta["status"] if is_ready else is_revoked(before)
            if before["status"] != states.SUCCESS and not stays:
                link.handle(id).delete()
                put_record(link, app, id, meta)
        elif turn and meta["status"] in states.PROPAGATE_STATES:
            # An earlier run of this task may have sent it. An error here would keep the errbacks from being called.
            logger.warning("the task %s has not ended, so it cannot be given the state %s", id, meta["status"])
        else:
            raise NotImplementedError(f"on Baton, only the task {id} itself can `update_state` until it has ended")


def revoke(link: Link, app: Any, id: str, terminate: bool) -> None:
    """A task that has not been sent yet, such as a later one of a chain, gets a record that stops it when it is."""
    with shielded():
        task = link.find(id) or put_record(link, app, id, _states.revoked("revoked"))
        if task is None:
            return
        if _states.is_record(task):
            # As in Celery, a state that tells of work under way is left to whoever does that work.
            if (meta := _states.params_of(task)["meta"])["status"] not in states.READY_STATES:
                store(link, app, id, _states.revoked("revoked") if terminate else meta | {"is_revoked": True})
        elif task["status"] == "EXECUTED" and not terminate:
            link.tell(id, REVOKED)
        elif not task["done"]:
            link.handle(id).cancel()
