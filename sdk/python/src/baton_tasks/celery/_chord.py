"""A chord is one Baton task that waits for the header's tasks and then sends the body.

Nothing is counted, so a task that runs twice changes nothing. The body has its id from the start, so it is sent once.
"""

import contextlib
import functools
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from celery import _state, states
from celery.exceptions import ChordError
from celery.result import ResultSet
from celery.utils.functional import _regen
from celery.utils.log import get_logger

from baton_tasks import Context, Refused, Task, TaskFailed, app_name_for
from baton_tasks.celery import _policy, _states, _store
from baton_tasks.celery._link import Link
from baton_tasks.celery._turn import CURRENT, Turn, shielded
from baton_tasks.celery._values import flatten, revive

logger = get_logger("celery.backends.base")

#: A task's id, or a list of shapes for a group.
Shape = Any

# Seconds between two looks for a task that has not been sent yet. They grow with the chord's age.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.05, 600.0
#: By group: headers that are generators, whose chords begin once they have been used up.
LAZY: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def shape_of(result: Any) -> Shape:
    return [shape_of(each) for each in result.results or ()] if isinstance(result, ResultSet) else str(result.id)


def ids_in(shape: Shape) -> list[str]:
    return [shape] if isinstance(shape, str) else [id for each in shape for id in ids_in(each)]


def begin(link: Link, app: Any, group_id: str, results: Any, body: Any) -> None:
    if isinstance(results, _regen):
        results.begin_chord = functools.partial(create, link, app, group_id, body)  # pyright: ignore
        LAZY[group_id] = results
    else:
        create(link, app, group_id, body, results)


def begin_lazy(group_id: str) -> None:
    if (results := LAZY.pop(group_id, None)) is not None:
        results.begin_chord(results)


def create(link: Link, app: Any, group_id: str, body: Any, results: Any) -> None:
    id, header = f"{group_id}:chord", [shape_of(each) for each in results]
    chord = link.baton.remote(_policy.CHORD, app_name=app_name_for(queue_of(app, body)))
    options = {"id": id, "priority": _policy.URGENT, **_policy.of_app(app)}
    task = chord.using(**options).prepare({"header": header, "body": flatten(body), "sent_at": time.time()})
    with shielded():
        other = _store.put(link, id, task)
        # In a worker, it is from an earlier run of the same task. Elsewhere, a frozen chord is being sent again.
        if other and other["done"] and not CURRENT.get():
            for member in ids_in(header) if isinstance(results, list) else ():
                app.backend.forget(member)
            _store.overwrite(link, id, task)


def queue_of(app: Any, signature: Any) -> str:
    """That of the first task that it runs, which must have a worker anyway."""
    options: dict[str, Any] = {}
    while signature.subtask_type in ("chain", "group", "chord") and signature.tasks:
        options = {**signature.options, **options}
        signature = app.signature(next(iter(getattr(signature.tasks, "tasks", signature.tasks))))
    task = app.tasks.get(signature.task)
    queue = options.get("queue") or signature.options.get("queue") or getattr(task, "queue", None)
    route = app.amqp.router.route({"queue": queue} if queue else {}, signature.task, signature.args, signature.kwargs)
    return str(route["queue"].name if "queue" in route else app.conf.task_default_queue)


def wake(link: Link, group_id: str, id: str) -> None:
    """It only saves time, so it does not matter if the chord has too many unread messages."""
    with shielded(), contextlib.suppress(Refused):
        link.handle(f"{group_id}:chord").send(id)


class Chord:
    """One call of the chord's task, which starts again from here after each wait."""

    def __init__(self, link: Link, app: Any, queue: str, context: Context, sent_at: float) -> None:
        self._link, self._app, self._queue, self._context, self._sent_at = link, app, queue, context, sent_at
        self._done: dict[str, Task] = {}

    def run(self, header: list[Shape], body: Any) -> None:
        header = list(self._await(header))
        callback = self._app.signature(revive(body))
        with Turn(self._context, self._context.task_id).entered(), self._as_last_of(ids_in(header)):
            try:
                callback.delay(self._value_of(header))
            except Exception as error:
                logger.exception("Chord %r raised: %r", self._context.task_id, error)
                cause = error if isinstance(error, ChordError) else ChordError(f"Callback error: {error!r}")
                self._app.backend.chord_error_from_stack(callback, cause)

    def _await(self, shapes: list[Shape]) -> Iterator[Shape]:
        """Gives them once they are done, each followed by those that it has added."""
        context, ids = self._context, ids_in(shapes)
        left = len(ids)
        while True:
            left, exists = context.step("look", self._look, ids, left)
            if not left:
                break
            with contextlib.suppress(TaskFailed, TimeoutError):
                if exists:
                    echo = self._link.baton.remote("echo", app_name=app_name_for(self._queue))
                    context.call("wait", echo.using(depends_on=[ids[left - 1]], max_exec_timeout="100y").prepare())
                else:
                    pause = min(max((time.time() - self._sent_at) / 10, SHORTEST_PAUSE), LONGEST_PAUSE)
                    context.receive(ids[left - 1], timeout=pause)
        for shape in shapes:
            yield shape
            if added := [each for id in ids_in(shape) for each in self._meta(id).get("added", ())]:
                yield from self._await(added)

    def _look(self, ids: list[str], left: int) -> tuple[int, bool]:
        """From the last, which is likely to end last. It gives how many are left, and whether the next is sent."""
        while left:
            task = self._link.find(ids[left - 1])
            if task is None:
                return left, False
            if _states.is_record(task):
                if _states.params_of(task)["meta"]["status"] not in states.READY_STATES:
                    return left, False
            elif not task["done"]:
                return left, True
            self._done[task["id"]] = task
            left -= 1
        return 0, True

    def _task(self, id: str) -> Task | None:
        if id not in self._done and (task := self._link.find(id)):
            self._done[id] = task
        return self._done.get(id)

    def _meta(self, id: str) -> dict[str, Any]:
        return _states.read(self._link, self._task(id))

    def _value_of(self, shape: Shape) -> Any:
        if not isinstance(shape, str):
            return [self._value_of(each) for each in shape]
        meta = self._app.backend.meta_from_decoded(revive(self._meta(shape)))
        if meta["status"] in states.PROPAGATE_STATES:
            raise ChordError(f"Dependency {shape} raised {meta['result']!r}") from meta["result"]
        if meta["status"] != states.SUCCESS:
            raise ChordError(f"Dependency {shape} has ended with no result, or its result has expired")
        return meta["result"]

    @contextlib.contextmanager
    def _as_last_of(self, ids: list[str]) -> Iterator[None]:
        """With Redis, the header's last task sends the body, which takes its `parent_id` and `root_id` from that."""
        last = self._task(ids[-1]) if ids else None
        sent = _states.params_of(last).get("celery", {}) if last else {}
        unlock = self._app.tasks["celery.chord_unlock"]
        unlock.push_request(
            id=last["id"] if last else self._context.task_id,
            root_id=sent.get("headers", {}).get("root_id"),
            delivery_info={"priority": sent.get("properties", {}).get("priority")},
            called_directly=False,
        )
        _state._task_stack.push(unlock)
        try:
            yield
        finally:
            _state._task_stack.pop()
            unlock.pop_request()


def handler(link: Link, app: Any, queue: str) -> Callable[..., None]:
    def chord(ctx: Context, header: Any, body: Any, sent_at: float) -> None:
        Chord(link, app, queue, ctx, sent_at).run(header, body)

    return chord
