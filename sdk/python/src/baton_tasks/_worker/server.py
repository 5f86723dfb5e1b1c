"""Serves an application's tasks to an executor, many calls at once.

Async handlers share the event loop in the main thread, and plain ones a pool of threads. One more thread reads calls
and another writes answers, so a handler that blocks the loop holds up only other async handlers.
"""

import asyncio
import contextlib
import contextvars
import functools
import os
import queue
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from baton_tasks._errors import Failure
from baton_tasks._exceptions import describe
from baton_tasks._steps.family import Family, look_at_all
from baton_tasks._tasks.call_log import CallLog
from baton_tasks._tasks.registry import Registry
from baton_tasks._worker import greenlets, logs, streams
from baton_tasks._worker.batch import BatchMethod, method_of
from baton_tasks._worker.call import Call, Outcome
from baton_tasks._worker.main_thread import MAIN
from baton_tasks._worker.pipes import Pipes, Received, about, answer, notification

# Seconds without a turn of the event loop, after which the handler that has it is named in a warning.
BLOCKED_AFTER = 0.9


class Server:
    def __init__(self, registry: Registry, pipes: Pipes, loop: asyncio.AbstractEventLoop, concurrency: int) -> None:
        self._registry, self._pipes, self._loop, self._concurrency = registry, pipes, loop, concurrency
        self._methods = {name: method_of(each) for name, each in registry.tasks.items()}
        self._calls: dict[int, Call] = {}
        # The loop itself keeps only weak references to tasks.
        self._tasks: dict[int, asyncio.Task[None]] = {}
        # It holds at most one line for each open call, and a few for each of their steps and waits.
        self._unsent: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._threads = ThreadPoolExecutor(concurrency, "baton-call")
        self._post: Callable[[bytes], None] = self._unsent.put
        self._start_plain: Callable[..., object] = self._threads.submit
        self._start_greenlet = greenlets.in_main_thread() if greenlets.are_in_use() else None
        if self._start_greenlet:
            self._post, self._start_plain = pipes.write, greenlets.spawn
        self._context = contextvars.Context()
        self._loop_asked_at: float | None = None
        self._has_warned = False
        self.loop_thread = threading.get_ident()
        self.is_ready = False

    async def serve(self) -> None:
        """Until the executor closes the pipe."""
        # Python's own pool has only a few threads, which calls that use `to_thread` would queue for.
        self._loop.set_default_executor(ThreadPoolExecutor(max(self._concurrency, 32)))
        closed = asyncio.Event()
        async with self._registry.alive():
            # Each call starts from a copy, so it sees what imports and lifespans have set, and nothing of other calls.
            self._context = contextvars.copy_context()
            if not self._start_greenlet:
                self.retire_on_signals()
            self._pipes.tell("ready", self._ready())
            self.is_ready = True
            if self._start_greenlet:
                self._start_greenlet(self._read, closed, greenlets.wait_to_read)
            else:
                threading.Thread(target=self._write, name="baton-write", daemon=True).start()
                # Not a daemon, since the threads of handlers, and those that they start, would inherit that.
                threading.Thread(target=self._read, args=[closed], name="baton-read").start()
            while not closed.is_set():
                # A handler may cancel every task on the loop.
                with contextlib.suppress(asyncio.CancelledError):
                    await closed.wait()

    def _ready(self) -> dict[str, Any]:
        registry = self._registry
        abilities: dict[str, Any] = {"concurrency": self._concurrency, "cancel": True, "ping": True, "logs": logs.IS_ON}
        abilities |= {"steps": True, "waits": True, "emits": True, "checks": True}
        abilities["shutdown_grace"] = registry.shutdown_grace
        definitions: dict[str, Any] = {
            "app_name": registry.app_name,
            "defaults": registry.defaults,
            "schedules": registry.schedules,
        }
        definitions |= {"subscriptions": registry.subscriptions, "on_failure": registry.on_failure}
        abilities["batches"] = [name for name, method in self._methods.items() if isinstance(method, BatchMethod)]
        return {"methods": list(registry.tasks), **abilities, **definitions}

    def retire_on_signals(self) -> None:
        """A supervisor may signal every process at once. The executor then ends this one, once its calls have ended."""
        for number, default in ((signal.SIGTERM, signal.SIG_DFL), (signal.SIGINT, signal.default_int_handler)):
            if signal.getsignal(number) == default:
                signal.signal(number, lambda *_: self._post(notification("retire", {})))
                os.register_at_fork(after_in_child=functools.partial(signal.signal, number, default))

    def _write(self) -> None:
        while True:
            lines = [self._unsent.get()]
            while not self._unsent.empty():
                lines.append(self._unsent.get())
            self._pipes.write(b"".join(lines))

    def _read(self, closed: asyncio.Event, *how_to_wait: Callable[[int], None]) -> None:
        try:
            for batch in self._pipes.batches(*how_to_wait):
                told: dict[Family, None] = {}
                for_loop = [call for received in batch if (call := self._receive(received, told))]
                if told:
                    look_at_all(told)
                if for_loop:
                    self._loop.call_soon_threadsafe(self._start, for_loop, context=self._context.copy())
        finally:
            self._loop.call_soon_threadsafe(closed.set)

    def _receive(self, received: Received, told: dict[Family, None]) -> tuple[int, Call] | None:
        """Gives a call that is to start on the loop, and adds to `told` the calls whose handlers may go on."""
        method, params = received.message.get("method"), received.message.get("params", {})
        if method == "call":
            number = received.message["id"]
            if params["method"] not in self._methods:
                error = Failure(f"this worker has no task `{params['method']}`", type="method_not_found")
                self._post(answer(number, describe(error)))
                return None
            tell = functools.partial(self._pipes.tell_about, number)
            task, middleware = self._methods[params["method"]], self._registry.middleware
            call = Call(task, middleware, self._loop, received.line, params, tell, self, number, self._threads)
            if params.get("check") == "params":
                try:
                    task.check_params(received.line, params, call.context)
                    self._post(answer(number, b"null"))
                except Exception as misfit:
                    self._post(answer(number, describe(misfit)))
                return None
            # An older executor does not ask, and would take an entry for a fault.
            if logs.IS_ON and params.get("logs"):
                call.context._log = CallLog(tell)
            self._calls[number] = call
            if call.needs_loop:
                return number, call
            self._start_plain(self._context.copy().run, self._run_plain, number, call)
        elif method in ("recorded", "outcome", "suspend"):
            if (waiting := self._calls.get(params["id"])) and (journal := waiting.journal):
                journal.hear(method, params)
                told[journal.family] = None
        elif method == "cancel" and (cancelled := self._calls.get(params["id"])):
            cancelled.cancel()
        elif method == "ping":
            self._post(notification("pong", self._check_loop()))
            for each in list(self._calls.values()):
                each.abandon_if_overdue()
        return None

    def _run_plain(self, number: int, call: Call) -> None:
        # With one call at a time, it has the main thread as a script would, and so can use signals.
        self._answer(number, MAIN.run(call.in_thread) if self._concurrency == 1 else call.in_thread())

    def _start(self, calls: list[tuple[int, Call]]) -> None:
        for number, call in calls:
            # Not by the loop's task factory, which may be one that starts it at once.
            self._tasks[number] = asyncio.Task(self._run(number, call), loop=self._loop)

    async def _run(self, number: int, call: Call) -> None:
        self._answer(number, await call.on_loop())
        self._tasks.pop(number, None)

    def _answer(self, number: int, outcome: Outcome) -> None:
        streams.mend()
        # One that was abandoned has had its answer.
        if call := self._calls.pop(number, None):
            log, call.context._log = call.context._log, None
            if log:
                log.flush()
            self._post(answer(number, outcome))

    def send(self, number: int, method: str, fields: bytes) -> None:
        self._post(about(number, method, fields))

    def now(self) -> float:
        return time.time()

    def abandon(self, number: int, outcome: Outcome) -> None:
        # Only the end of the process frees what the handler holds.
        self._post(notification("retire", {}))
        self._answer(number, outcome)

    def _check_loop(self) -> dict[str, int]:
        """Names the call that is blocking the loop, if it is blocked. 0 stands for code that is no open call's."""
        asked_at = self._loop_asked_at
        if asked_at is None:
            self._loop_asked_at, self._has_warned = time.monotonic(), False
            self._loop.call_soon_threadsafe(setattr, self, "_loop_asked_at", None)
        if asked_at is None or time.monotonic() - asked_at <= BLOCKED_AFTER:
            return {}
        task, frame = asyncio.current_task(self._loop), sys._current_frames().get(self.loop_thread)
        number = next((number for number, call in list(self._calls.items()) if call.owns(task)), 0)
        if number and not self._has_warned:
            self._has_warned = True
            message = (
                "it is blocking the event loop, and so every other async handler. Make it a plain `def`, or "
                f"use `asyncio.to_thread`. It is at:\n{''.join(traceback.format_stack(frame, 3) if frame else ())}"
            )
            self._pipes.tell_about(number, "warning", {"message": message})
        # Threads that compute can keep the loop from its turn, and that ends by itself.
        return {"blocked_by": number} if task else {}
