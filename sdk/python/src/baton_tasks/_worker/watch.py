"""Notes the threads, jobs and processes that a call starts. Python has no hook for these, so it wraps its functions."""

import concurrent.futures.thread
import functools
import multiprocessing.pool
import multiprocessing.process
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from types import MethodType
from typing import Any

from baton_tasks._steps.branch import STEP, is_application, stack
from baton_tasks._steps.family import FAMILY, Family
from baton_tasks._steps.threads import Strand, Threads
from baton_tasks._tasks import context as _context
from baton_tasks._worker.leftovers import CURRENT, Leftovers, still_open

Function = Callable[..., Any]


@functools.cache
def threads() -> None:
    """A test does this too, since a replay must know a handler's threads."""
    wrap(concurrent.futures.ThreadPoolExecutor, "submit", submit_to_threads)
    wrap(concurrent.futures.ProcessPoolExecutor, "submit", submit)
    wrap(multiprocessing.pool.Pool, "__init__", functools.partial(run_as, None))
    wrap(threading.Thread, "start", start_thread)


@functools.cache
def threads_and_children() -> None:
    """Only a worker process does this."""
    threads()
    # Before Python 3.12.6, a forked child tries to join the pool's thread that it was, and so exits with 1.
    if sys.version_info < (3, 12, 6) and hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=vars(concurrent.futures.thread)["_threads_queues"].clear)
    wrap(multiprocessing.process.BaseProcess, "start", start_process)
    wrap(subprocess.Popen, "__init__", popen)
    wrap(os, "system", system)
    for name in ("fork", "posix_spawn", "posix_spawnp"):
        if hasattr(os, name):
            wrap(os, name, spawn)


def wrap(holder: object, name: str, wrapper: Function) -> None:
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


class Started:
    """Work for another thread. A thread does not inherit context variables, and would not know whom it works for."""

    def __init__(self, work: Function, named_after: object, pool: object = None) -> None:
        self._work = work
        self._values = CURRENT.get(), _context.CURRENT.get(), STEP.get(), FAMILY.get()
        #: Outside a step, it is a branch of the handler.
        self._branch: tuple[Family, Strand] | None = None
        if (family := FAMILY.get()) and not STEP.get() and not family.is_closed:
            while isinstance(named_after, functools.partial):
                named_after = named_after.func
            self._branch = family, family.add_strand(str(getattr(named_after, "__name__", "thread")), pool)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        variables: list[Any] = [CURRENT, _context.CURRENT, STEP, FAMILY]
        tokens = [variable.set(value) for variable, value in zip(variables, self._values, strict=True)]
        self._change(lambda threads, strand: threads.begin(strand, threading.get_ident()))
        try:
            return self._work(*args, **kwargs)
        finally:
            for variable, token in zip(variables, tokens, strict=True):
                variable.reset(token)

    def set_handle(self, handle: object) -> None:
        self._change(lambda threads, strand: threads.set_handle(strand, handle))

    def end(self, _: object = None) -> None:
        self._change(lambda threads, strand: threads.end(strand))

    def _change(self, change: Callable[[Threads, Strand], None]) -> None:
        if self._branch:
            family, strand = self._branch
            family.change_threads(lambda threads: change(threads, strand))


def submit(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    # The job is the call's. The pool's threads and processes are its own, and other calls may need them.
    job = run_as(None, function, *args, **kwargs)
    if (owner := CURRENT.get()) is not None:
        owner.jobs.add(job)
        job.add_done_callback(owner.jobs.discard)
    return job


def submit_to_threads(function: Function, pool: Any, work: Function, /, *args: Any, **kwargs: Any) -> Any:
    # A pool of interpreters pickles its work, which the owner would prevent.
    if isinstance(pool, getattr(concurrent.futures, "InterpreterPoolExecutor", ())):
        return submit(function, pool, work, *args, **kwargs)
    started = Started(work, work, pool)
    try:
        job = submit(function, pool, started, *args, **kwargs)
    except BaseException:
        started.end()
        raise
    started.set_handle(job)
    # By then, whoever waits for the job has been woken.
    job.add_done_callback(started.end)
    return job


def is_of_a_library(thread: Any) -> bool:
    """Such as anyio's, which waits for more work long after this call's. It is the library's to end."""
    package = family.package if (family := FAMILY.get()) else ""
    if type(thread).__module__.partition(".")[0] in (package, "threading"):
        return False
    # Error trackers wrap `start`, under names that have that word.
    caller = next((frame for frame in stack(sys._getframe(3)) if "start" not in frame.f_code.co_name), None)
    file = str(getattr(sys.modules.get(type(thread).__module__), "__file__", ""))
    return f"-packages{os.sep}" in file and not (caller and is_application(caller, package))


def start_thread(start: Function, thread: Any) -> None:
    owner = CURRENT.get()
    if thread.daemon or thread.ident is not None or owner is None or is_of_a_library(thread):
        start(thread)
        return
    started = Started(thread.run, getattr(thread, "_target", None) or type(thread))

    def run_for_owner(thread: Any) -> None:
        # This also ends the cycle of references, so that the thread is freed at once.
        del thread.run
        try:
            started()
        finally:
            started.end()

    # Still a method, since error trackers wrap it as one.
    thread.run = MethodType(run_for_owner, thread)
    started.set_handle(thread)
    try:
        start(thread)
    except BaseException:
        started.end()
        raise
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
