"""What a suspended task awaits. asyncio has no public way to ask, and what is not known here is outside work."""

import asyncio
import gc
import inspect
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

from baton_tasks._steps.branch import is_application

#: The functions of asyncio that wait for other futures, and the variable that holds those.
JOINS = {"_wait": "fs", "wait_for": "fut", "_cancel_and_wait": "fut"}


def frames_of(task: asyncio.Future[Any]) -> list[FrameType]:
    """From the outermost."""
    frames: list[FrameType] = []
    link: Any = task.get_coro() if isinstance(task, asyncio.Task) else None
    while link is not None:
        if kind := next((each for each in ("cr", "gi", "ag") if hasattr(link, f"{each}_frame")), None):
            frames += filter(None, [getattr(link, f"{kind}_frame")])
            link = getattr(link, "gi_yieldfrom" if kind == "gi" else f"{kind}_await")
        else:
            # What `async for` awaits does not show its generator.
            inner = (each for each in gc.get_referents(link) if inspect.isasyncgen(each) or inspect.iscoroutine(each))
            link = next(inner, None)
    return frames


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def awaits_only_its_call(
    task: asyncio.Task[Any], package: str, is_ours: Callable[[Any], bool], is_local: Callable[[object], bool]
) -> bool:
    """`is_ours` knows the call's other tasks, and `is_local` the queues, locks and futures that the handler made."""

    def are_ours(futures: Iterable[Any]) -> bool:
        return all(each.done() or is_ours(each) or is_join(each) for each in futures)

    def is_join(future: Any) -> bool:
        if type(future).__name__ == "_GatheringFuture":
            return are_ours(future._children)
        callbacks = [getattr(each, "__qualname__", "") for each, _ in getattr(future, "_callbacks", None) or ()]
        if any(each.startswith("shield.") for each in callbacks):
            return True
        # The result of a chained one comes from a thread or a process.
        is_chained = any(each.startswith("_chain_future.") for each in callbacks)
        return not is_chained and not isinstance(future, asyncio.Task) and is_local(future)

    frames, waiter = frames_of(task), getattr(task, "_fut_waiter", None)
    if not frames or waiter is None:
        return False
    if is_ours(waiter) or type(waiter).__name__ == "_GatheringFuture":
        return are_ours([waiter])
    last = frames[-1]
    if last.f_code.co_name in ("__aexit__", "_aexit") and type(last.f_locals.get("self")).__name__ == "TaskGroup":
        return True
    if module_of(last) == "asyncio.tasks" and (variable := JOINS.get(last.f_code.co_name)):
        awaited = last.f_locals.get(variable, ())
        return are_ours([awaited] if asyncio.isfuture(awaited) else awaited)
    primitive = None
    while frames and module_of(frames[-1]) in ("asyncio.locks", "asyncio.queues"):
        primitive = frames.pop().f_locals.get("self")
    if not frames:
        # The task is nothing but `event.wait()` or the like.
        return is_local(primitive)
    if frames[-1].f_code.co_name == "_wait_for_one":
        return True
    if primitive is None:
        return is_application(last, package) and is_join(waiter)
    return is_local(primitive)


def is_time_limit(callback: Any) -> bool:
    """Whether this timer is that of `wait_for`, `timeout`, `wait` or the like."""
    name, module = getattr(callback, "__name__", ""), str(getattr(callback, "__module__", ""))
    is_known = module.partition(".")[0] in ("asyncio", "anyio", "async_timeout")
    return is_known and (name == "_release_waiter" or name.endswith("_timeout"))
