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
from baton_tasks.celery._turn import CURRENT, Turn, origin_for, shielded
from baton_tasks.celery._values import flatten, revive

logger = get_logger("celery.backends.base")

#: A task's id, or a list of shapes for a group.
Shape = Any

# Seconds between two looks for a task that has not been sent yet. They grow with the chord's age.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.05, 600.0
LOOK = "look"
#: In the record of a task that has been forgotten: its state, for its chord.
KEPT = "kept_for_chord"
#: By group: the bodies of chords whose headers are generators, until those have been used up.
LAZY: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


def shape_of(result: Any) -> Shape:
    return [shape_of(each) for each in result.results or ()] if isinstance(result, ResultSet) else str(result.id)


def ids_in(shape: Shape) -> list[str]:
    return [shape] if isinstance(shape, str) else [id for each in shape for id in ids_in(each)]


def begin(link: Link, app: Any, group_id: str, results: Any, body: Any) -> None:
    if not isinstance(results, _regen):
        create(link, app, group_id, body, results, is_sent=False)
        return
    # Celery sends a generator's tasks as it yields them. Their ids are first seen together in the group's result.
    LAZY[group_id] = body
    kind = app.GroupResult
    if "__init__" not in vars(kind):
        initialise = kind.__init__

        def begin_with_result(group: Any, *args: Any, **kwargs: Any) -> None:
            initialise(group, *args, **kwargs)
            if (waiting := LAZY.pop(group.id, None)) is not None:
                create(app.backend.link, app, group.id, waiting, group.results, is_sent=True)

        kind.__init__ = begin_with_result


def create(link: Link, app: Any, group_id: str, body: Any, results: Any, *, is_sent: bool) -> None:
    id, header = f"{group_id}:chord", [shape_of(each) for each in results]
    chord = link.baton.remote(_policy.CHORD, app_name=app_name_for(queue_of(app, body)))
    options = {"id": id, "priority": _policy.URGENT, **_policy.of_app(app)}
    origin = origin_for(id, CURRENT.get()) | {"sent_at": time.time()}
    if turn := CURRENT.get():
        origin["sent_by"] = {"id": turn.context.task_id, "attempt": turn.context.attempt}
    task = chord.using(**options).prepare({"header": header, "body": flatten(body), "celery": origin})
    with shielded():
        other = _store.put(link, id, task)
        if other and _store.may_take_over(other, _states.params_of(other)["celery"], origin):
            # A frozen chord is being sent again, and must not take the results of last time.
            for member in () if is_sent else ids_in(header):
                if (last := link.find(member)) and last["done"]:
                    link.handle(member).delete()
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
    """If the chord is waiting for this task to be sent. It only saves time, since the chord also looks by itself."""
    chord = link.handle(f"{group_id}:chord")
    with shielded(), contextlib.suppress(Refused):
        looks = [step["result"] for step in chord.steps() if step["name"].partition("#")[0] == LOOK]
        if looks and looks[-1][1] == id:
            chord.send(id)


def waits_for(link: Link, task: Task) -> bool:
    """Whether a chord has yet to read this task's result."""
    params = _states.params_of(task)
    if _states.is_record(task):
        return KEPT in params["meta"]
    rest = params.get("celery", {})
    chord = link.find(f"{rest['headers'].get('group')}:chord") if "chord" in rest else None
    return bool(chord and not chord["done"])


class Chord:
    """One call of the chord's task, which starts again from here after each wait."""

    def __init__(self, link: Link, app: Any, queue: str, context: Context, origin: dict[str, Any]) -> None:
        self._link, self._app, self._queue, self._context, self._origin = link, app, queue, context, origin
        self._sent_at: float = origin["sent_at"]
        self._done: dict[str, Task] = {}

    def run(self, header: list[Shape], body: Any) -> None:
        header = list(self._await(header))
        if self._is_left_over(ids_in(header)):
            return
        callback = self._app.signature(revive(body))
        with Turn(self._context, self._context.task_id, self._origin).entered(), self._as_last_of(ids_in(header)):
            try:
                callback.delay(self._value_of(header))
            except Exception as error:
                logger.exception("Chord %r raised: %r", self._context.task_id, error)
                cause = error if isinstance(error, ChordError) else ChordError(f"Callback error: {error!r}")
                self._app.backend.chord_error_from_stack(callback, cause)

    def _is_left_over(self, ids: list[str]) -> bool:
        """A task died while it sent this chord, and so sent another when it ran again. On Redis this one never ends."""
        if "sent_by" not in self._origin or all(self._task(id) for id in ids):
            return False
        # One that waits for its replacement would wait for ever, if this is that and does not fail.
        sender = self._sender
        return not sender or (sender["attempt"] > self._origin["sent_by"]["attempt"] and sender["done"])

    @functools.cached_property
    def _sender(self) -> Task | None:
        return self._link.find(self._origin["sent_by"]["id"]) if "sent_by" in self._origin else None

    def _is_of_an_earlier_sending(self, task: Task) -> bool:
        """A frozen canvas that is sent again can have a new chord, and the same ids for its header."""
        if not task["done"] or _states.is_record(task) or not self._sender:
            return False
        # A time on a whole second has no fraction.
        return bool(task["created_at"].rstrip("Z") < self._sender["created_at"].rstrip("Z"))

    def _await(self, shapes: list[Shape]) -> Iterator[Shape]:
        """Gives them once they are done, each followed by those that it has added."""
        context, ids = self._context, ids_in(shapes)
        left = len(ids)
        while True:
            left, unsent = context.step(LOOK, self._look, ids, left)
            if not left:
                break
            age = time.time() - self._sent_at
            with contextlib.suppress(TaskFailed, TimeoutError):
                if not unsent:
                    echo = self._link.baton.remote("echo", app_name=app_name_for(self._queue))
                    context.call("wait", echo.using(depends_on=[ids[left - 1]], max_exec_timeout="100y").prepare())
                else:
                    context.receive(unsent, timeout=min(max(age / 10, SHORTEST_PAUSE), LONGEST_PAUSE))
        for shape in shapes:
            yield shape
            if added := [each for id in ids_in(shape) for each in self._meta(id).get("added", ())]:
                yield from self._await(added)

    def _look(self, ids: list[str], left: int) -> tuple[int, str | None]:
        """From the last, which is likely to end last. It gives how many are left, and the next if it is unsent."""
        while left:
            task = self._link.find(ids[left - 1])
            if task is None or self._is_of_an_earlier_sending(task):
                # By then it may have been deleted, and the chord fails.
                is_too_late = time.time() > self._sent_at + _policy.chord_lifetime(self._app)
                return (0, None) if is_too_late else (left, ids[left - 1])
            if _states.is_record(task):
                meta = _states.params_of(task)["meta"]
                if meta.get(KEPT, meta)["status"] not in states.READY_STATES:
                    return left, task["id"]
            elif not task["done"]:
                return left, None
            self._done[task["id"]] = task
            left -= 1
        return 0, None

    def _task(self, id: str) -> Task | None:
        if id not in self._done and (task := self._link.find(id)):
            self._done[id] = task
        return self._done.get(id)

    def _meta(self, id: str) -> dict[str, Any]:
        meta = _states.read(self._link, self._task(id))
        return dict(meta.get(KEPT, meta))

    def _value_of(self, shape: Shape) -> Any:
        if not isinstance(shape, str):
            return [self._value_of(each) for each in shape]
        meta = self._app.backend.meta_from_decoded(revive(self._meta(shape)))
        if meta["status"] in states.PROPAGATE_STATES:
            raise ChordError(f"Dependency {shape} raised {meta['result']!r}") from meta["result"]
        if meta["status"] != states.SUCCESS:
            raise ChordError(f"Dependency {shape} has no result: it was ignored, or outlasted `result_chord_expires`")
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
    def chord(ctx: Context, header: Any, body: Any, celery: Any) -> None:
        Chord(link, app, queue, ctx, celery).run(header, body)

    return chord
