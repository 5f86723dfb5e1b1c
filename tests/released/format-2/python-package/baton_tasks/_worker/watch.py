"""Notes the threads, jobs and processes that a call starts. Python has no hook for these, so it wraps its functions."""

import concurrent.futures
import functools
import multiprocessing.pool
import multiprocessing.process
import os
import subprocess
import threading
from collections.abc import Callable
from types import MethodType
from typing import Any

from baton_tasks import _context
from baton_tasks._steps.journal import STEP
from baton_tasks._worker.leftovers import CURRENT, Leftovers, still_open

Function = Callable[..., Any]


@functools.cache
def threads_and_children() -> None:
    """Only a worker process does this."""
    wrappers: list[tuple[object, str, Function]] = [
        (concurrent.futures.ThreadPoolExecutor, "submit", submit_to_threads),
        (concurrent.futures.ProcessPoolExecutor, "submit", submit),
        (multiprocessing.pool.Pool, "__init__", functools.partial(run_as, None)),
        (threading.Thread, "start", start_thread),
        (multiprocessing.process.BaseProcess, "start", start_process),
        (subprocess.Popen, "__init__", popen),
        (os, "system", system),
        *((os, name, spawn) for name in ("fork", "posix_spawn", "posix_spawnp") if hasattr(os, name)),
    ]
    for holder, name, wrapper in wrappers:
        setattr(holder, name, wrapped(getattr(holder, name), wrapper))


def wrapped(function: Function, wrapper: Function) -> Function:
    """Outside a call it is left as it was."""

    @functools.wraps(function)
    def noted(*args: Any, **kwargs: Any) -> Any:
        if still_open(CURRENT.get()) is None:
            return function(*args, **kwargs)
        return wrapper(function, *args, **kwargs)

    return noted


def run_as(owner: Leftovers | None, function: Function, /, *args: Any, **kwargs: Any) -> Any:
    token = CURRENT.set(owner)
    try:
        return function(*args, **kwargs)
    finally:
        CURRENT.reset(token)


def in_this_step(work: Function) -> Function:
    """A thread does not inherit context variables, and would not know which call and step it works for."""
    context, step = _context.CURRENT.get(), STEP.get()

    def run(*args: Any, **kwargs: Any) -> Any:
        tokens = _context.CURRENT.set(context), STEP.set(step)
        try:
            return work(*args, **kwargs)
        finally:
            _context.CURRENT.reset(tokens[0])
            STEP.reset(tokens[1])

    return run


def submit(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    # The job is the call's. The pool's threads and processes are its own, and other calls may need them.
    job = run_as(None, function, *args, **kwargs)
    if (owner := CURRENT.get()) is not None:
        owner.jobs.add(job)
        job.add_done_callback(owner.jobs.discard)
    return job


def submit_to_threads(function: Function, pool: Any, work: Function, /, *args: Any, **kwargs: Any) -> Any:
    # A pool of interpreters pickles its work, which the owner would prevent.
    if not isinstance(pool, getattr(concurrent.futures, "InterpreterPoolExecutor", ())):
        work = functools.partial(run_as, CURRENT.get(), in_this_step(work))
    return submit(function, pool, work, *args, **kwargs)


def start_thread(start: Function, thread: Any) -> None:
    owner, run = CURRENT.get(), in_this_step(thread.run)

    def run_for_owner(thread: Any) -> None:
        # This also ends the cycle of references, so that the thread is freed at once.
        del thread.run
        run_as(owner, run)

    if thread.daemon or thread.ident is not None or owner is None:
        start(thread)
    else:
        # Still a method, since error trackers wrap it as one.
        thread.run = MethodType(run_for_owner, thread)
        start(thread)
        owner.forget_ended_threads()
        owner.threads.add(thread)


def start_process(start: Function, process: Any) -> None:
    run_as(None, start, process)
    if getattr(process._popen, "method", None) != "forkserver":
        note_child(process.pid)
    elif (owner := CURRENT.get()) is not None:
        owner.from_fork_server.append(process)


def popen(init: Function, child: Any, /, *args: Any, **kwargs: Any) -> None:
    run_as(None, init, child, *args, **kwargs)
    note_child(child.pid)


def spawn(function: Function, /, *args: Any, **kwargs: Any) -> int:
    pid: int = function(*args, **kwargs)
    if pid:
        note_child(pid)
    return pid


def system(_: Function, command: str | bytes | os.PathLike[str]) -> int:
    """The real one does not say which process it starts. Like that one, this gives a status in the form of `wait`."""
    code = subprocess.call(os.fspath(command), shell=True, close_fds=False)
    return code << 8 if code >= 0 else -code


def note_child(pid: int) -> None:
    if (owner := CURRENT.get()) is not None:
        owner.on_child(pid)
