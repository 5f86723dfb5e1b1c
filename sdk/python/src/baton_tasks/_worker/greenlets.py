"""For an application that has let gevent patch the standard library.

Its plain handlers are greenlets of the main thread, where they can share sockets. The event loop gets a real thread.
"""

import concurrent.futures.thread
import functools
import importlib
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from baton_tasks._steps.sleepers import ALARM

R = TypeVar("R")


def are_in_use() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("threading"))


def spawn(function: Callable[..., Any], *args: Any) -> None:
    importlib.import_module("gevent").spawn(function, *args)


def wait_to_read(file: int) -> None:
    importlib.import_module("gevent.socket").wait_read(file)


@functools.cache
def real_thread() -> Any:
    # These were made before the patch, and are held while greenlets switch, which would stop them all.
    ALARM.renew_lock()
    concurrent.futures.thread.__dict__["_global_shutdown_lock"] = threading.Lock()
    return importlib.import_module("gevent.threadpool").ThreadPool(1)


def run_in_a_real_thread(function: Callable[[], R]) -> R:
    """Always in the same one. Other greenlets go on meanwhile."""
    result: R = real_thread().apply(function)
    return result


def in_main_thread() -> Callable[..., None]:
    """Call it in the main thread. What it gives starts a greenlet there, from any other."""
    hub = importlib.import_module("gevent").get_hub()
    return lambda function, *args: hub.loop.run_callback_threadsafe(spawn, function, *args)
