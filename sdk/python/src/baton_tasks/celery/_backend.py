"""A result backend that reads Baton's tasks. A task's own state is saved with its outcome, and costs no request."""

import copy
import json
from collections.abc import Iterable, Iterator
from typing import Any

from celery import states
from celery.app.task import Context
from celery.backends.base import BaseBackend
from celery.exceptions import TaskRevokedError
from celery.result import GroupResult, result_from_tuple
from kombu.exceptions import EncodeError

from baton_tasks import Task
from baton_tasks.celery import _chord, _states, _store, _waiting
from baton_tasks.celery._link import link_to
from baton_tasks.celery._turn import CURRENT, Meta, turn_of
from baton_tasks.celery._values import flatten, refuse_serializer, revive

# A state that is not final is the message of the task's progress.
LONGEST_STATE = 16_000
# Those that are read from the Baton task.
NOT_STORED = ("date_done", "group_id", "parent_id")


class Backend(BaseBackend):
    supports_autoexpire = supports_native_join = True

    def __init__(self, app: Any, url: str = "baton://", **options: Any) -> None:
        super().__init__(app, url=url, **options)
        if self.serializer != "json":
            refuse_serializer("`result_serializer`", self.serializer)
        self.link, self.thread_safe = link_to(url), True
        self._is_extended = app.conf.result_extended

    def __reduce__(self, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None) -> Any:
        """A pickled result has its backend in it, as when Airflow asks for states in a pool of processes."""
        return super().__reduce__(args, {**(kwargs or {}), "url": self.url})

    def _store_result(
        self, task_id: str | None, result: Any, state: str, traceback: str | None = None, request: Any = None, **_: Any
    ) -> None:
        # From `end_chain`, which has only the rest of a chain to store.
        if task_id is None:
            return
        meta = {"status": state, "result": result}
        if traceback or self._is_extended or getattr(request, "_children", None):
            rest = self._get_result_meta(result, state, traceback, request)
            meta |= {name: value for name, value in rest.items() if value not in (None, []) and name not in NOT_STORED}
        meta = flatten(meta)
        if not (turn := turn_of(str(task_id))):
            _store.store(self.link, self.app, str(task_id), meta)
            return
        if state not in states.READY_STATES and state != states.RETRY:
            text = json.dumps({"status": state, "result": meta["result"]})
            if len(text) > LONGEST_STATE:
                raise EncodeError(f"on Baton, `update_state` takes at most {LONGEST_STATE} characters of JSON")
            with turn.shield:
                turn.context.progress(0, text)
        turn.meta = meta

    def _get_task_meta_for(self, task_id: str) -> Meta:
        if turn := turn_of(str(task_id)):
            return self._decoded(task_id, turn.meta or _states.PENDING)
        return self._meta_of(task_id, self.link.find(task_id))

    def _meta_of(self, task_id: str, task: Task | None) -> Meta:
        meta = _states.read(self.link, task)
        params = _states.params_of(task) if task else {}
        headers = params.get("celery", {}).get("headers", {})
        known = {"group_id": headers.get("group"), "parent_id": headers.get("parent_id")}
        if self._is_extended and headers and meta["status"] != states.PENDING:
            known |= {"name": headers["task"], "args": params["args"], "kwargs": params["kwargs"]}
        return self._decoded(task_id, {name: value for name, value in known.items() if value is not None} | meta)

    def _decoded(self, task_id: str, meta: Meta) -> Meta:
        whole: Meta = self.meta_from_decoded({"task_id": task_id, "traceback": None, "children": [], **revive(meta)})
        return whole

    def get_many(self, task_ids: Iterable[str], max_iterations: int | None = None, **options: Any) -> Iterator[Any]:
        if max_iterations:
            metas = ((id, self.get_task_meta(id)) for id in task_ids)
            return ((id, meta) for id, meta in metas if meta["status"] in states.READY_STATES)
        return _waiting.as_they_end(self.link, task_ids, self._meta_of, **options)

    def iter_native(self, result: Any, *args: Any, **options: Any) -> Any:
        """As Celery's own, which loses the order."""
        self._ensure_not_eager()
        yield from ((each.id, each.results) for each in result.results if isinstance(each, GroupResult))
        ids = [each.id for each in result.results if not isinstance(each, GroupResult)]
        yield from _waiting.as_they_end(self.link, ids, self._meta_of, *args, **options)

    def wait_for(self, task_id: str, *args: Any, **options: Any) -> Any:
        return next(_waiting.as_they_end(self.link, [task_id], self._meta_of, *args, **options))[1]

    def wait_for_pending(self, result: Any, *args: Any, **options: Any) -> Any:
        """As Celery's own, which refuses `on_message`."""
        self._ensure_not_eager()
        at_the_end = {name: options.pop(name) for name in ("propagate", "callback") if name in options}
        result._maybe_set_cache(self.wait_for(result.id, *args, **options))
        return result.maybe_throw(**at_the_end)

    def _forget(self, task_id: str) -> None:
        """A task that has not ended has no result to forget, and must still run."""
        if not (task := self.link.find(task_id)) or not task["done"]:
            return
        is_needed, meta = _chord.waits_for(self.link, task), _states.read(self.link, task)
        self.link.handle(task_id).delete()
        if is_needed:
            _store.put_record(
                self.link, self.app, task_id, _states.PENDING | {_chord.KEPT: meta.get(_chord.KEPT, meta)}
            )

    def _save_group(self, group_id: str, result: Any) -> Any:
        self._delete_group(group_id)
        _store.store(self.link, self.app, f"{group_id}:group", {"status": states.SUCCESS, "result": result.as_tuple()})
        return result

    def _restore_group(self, group_id: str) -> Meta | None:
        task = self.link.find(f"{group_id}:group")
        return {"result": result_from_tuple(_states.params_of(task)["meta"]["result"], self.app)} if task else None

    def _delete_group(self, group_id: str) -> None:
        self.link.handle(f"{group_id}:group").delete()

    def apply_chord(self, header_result_args: tuple[str, Any], body: Any, **_: Any) -> None:
        _chord.begin(self.link, self.app, *header_result_args, body)

    def add_to_chord(self, chord_id: str, result: Any) -> None:
        if not (turn := CURRENT.get()):
            raise NotImplementedError("on Baton, `add_to_chord` works only in the thread of a chord's task")
        turn.added.append(_chord.shape_of(result))

    def on_chord_part_return(self, request: Any, state: str, result: Any, **_: Any) -> None:
        if not request.id:
            return
        turn = turn_of(request.id)
        if not (turn and turn.has_result):
            # Even with `ignore_result`, since the chord reads it.
            self.store_result(request.id, result, state, request=request)
        if request.group and (request.parent_id or not turn):
            _chord.wake(self.link, request.group, str(request.id))

    def mark_as_revoked(self, task_id: str, reason: str = "", request: Any = None, *args: Any, **options: Any) -> None:
        super().mark_as_revoked(task_id, reason, request, *args, **options)
        self.end_chain(getattr(request, "chain", None), TaskRevokedError(reason))

    def end_chain(self, chain: Any, error: BaseException) -> None:
        """Celery leaves the rest of a revoked task's chain pending, and a chord would wait for it."""
        self.mark_as_failure(None, error, None, Context(chain=chain), call_errbacks=False, state=states.REVOKED)

    def mark_as_failure(
        self, task_id: str | None, exc: Any, traceback: Any = None, request: Any = None, *args: Any, **options: Any
    ) -> None:
        # Before 5.7, Celery goes through the chain here, and not by `_fail_chain`.
        if getattr(request, "chain", None) and not hasattr(BaseBackend, "_fail_chain"):
            request = copy.copy(request)
            request.chain = list(with_members(request.chain))
        super().mark_as_failure(task_id, exc, traceback, request, *args, **options)

    def _fail_chain(self, chain: Any, *args: Any, **options: Any) -> None:
        super()._fail_chain(list(with_members(chain or ())), *args, **options)


def with_members(signatures: Iterable[Any]) -> Iterator[Any]:
    """Celery fails a group in a chain by its own id, but a chord waits for its members."""
    for each in signatures:
        yield each
        parts = each.get("kwargs") or {}
        if each.get("subtask_type") in ("group", "chain"):
            yield from with_members(parts["tasks"])
        elif each.get("subtask_type") == "chord" and parts.get("body"):
            yield from list(with_members([parts["body"]]))[1:]
