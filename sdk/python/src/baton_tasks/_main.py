"""Starts a worker process: takes the pipes, imports the application, and serves it."""

import asyncio
import importlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path

from baton_tasks._adapters import as_baton
from baton_tasks._app import Baton
from baton_tasks._exceptions import traceback_of
from baton_tasks._worker import django, greenlets, leftovers, logs, watch
from baton_tasks._worker.batch import method_of
from baton_tasks._worker.main_thread import MAIN
from baton_tasks._worker.pipes import Pipes, refuse_windows
from baton_tasks._worker.server import Server

DEFAULT_CONCURRENCY = 32


class BadTarget(Exception):
    """Its message says it all, with no traceback."""


def main() -> None:
    refuse_windows()
    if len(sys.argv) != 2 or os.isatty(0):
        sys.exit(
            "This is a Baton worker, which an executor starts. Run `baton dev module:app` or `baton worker module:app`."
        )
    # First of all, since imports print and read too.
    pipes, target = Pipes(), sys.argv.pop()
    server = None
    try:
        if sys.version_info >= (3, 14):
            # Earlier versions make one when an import asks for it.
            asyncio.set_event_loop(asyncio.new_event_loop())
        # Before the application can say `from os import system`.
        watch.threads_and_children()
        logs.install()
        app = load(target)
        logs.note_own(each.function for each in app._registry.tasks.values())
        # Only now, since the application may have chosen a kind of loop, or patched what loops and threads are made of.
        loop = leftovers.applications_loop()
        if greenlets.are_in_use():
            # There, since gevent ties it to the thread that makes it.
            loop = greenlets.run_in_a_real_thread(leftovers.new_loop)
        elif not app._registry.has_async_code:
            # Its plain handlers may run that one themselves.
            MAIN.own_loop, loop = loop, leftovers.new_loop()
        asyncio.set_event_loop(loop)
        server = Server(app._registry, pipes, loop, int(os.environ.get("BATON_CONCURRENCY") or DEFAULT_CONCURRENCY))
        run(loop, server)
    except BaseException as error:
        if server and server.is_ready:
            raise
        pipes.tell("cannot_start", {"message": str(error) if isinstance(error, BadTarget) else traceback_of(error)})
        sys.exit(1)


def run(loop: asyncio.AbstractEventLoop, server: Server) -> None:
    serving = loop.create_task(server.serve())
    serving.add_done_callback(lambda _: loop.stop())

    def turn(until: Callable[[], bool]) -> None:
        while not until():
            # A handler may stop the loop. And asyncio lets these two out, besides raising them in whoever awaits.
            try:
                loop.run_forever()
            except (SystemExit, KeyboardInterrupt):
                if not server.is_ready:
                    raise

    def turn_elsewhere() -> None:
        asyncio.set_event_loop(loop)
        server.loop_thread = threading.get_ident()
        try:
            turn(serving.done)
        finally:
            MAIN.close()

    if greenlets.are_in_use():
        server.retire_on_signals()
        greenlets.run_in_a_real_thread(turn_elsewhere)
    else:
        MAIN.loop = loop
        turn(lambda: serving.done() or MAIN.is_wanted)
    if not serving.done():
        threading.Thread(target=turn_elsewhere, name="baton-loop").start()
        MAIN.serve()
    serving.result()


def load(target: str) -> Baton:
    """`target` is `module:name` or `path.py:name`, and the name is `app` unless it is given."""
    place, _, name = target.partition(":")
    module, name = place, name or "app"
    sys.path.insert(0, os.getcwd())
    if place.endswith(".py"):
        path = Path(place).resolve()
        module = path.stem
        while (path.parent / "__init__.py").exists():
            path = path.parent
            module = f"{path.name}.{module}"
        sys.path.insert(0, str(path.parent))
    django.set_up()
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise BadTarget(f"there is no module `{module}` in {os.getcwd()}, or installed for {sys.executable}") from None
    if not (app := as_baton(found)):
        raise BadTarget(
            f'`{module}` needs a line such as `{name} = Baton("shop")`; its `{name}` is {found!r:.100}. '
            "For another system's application, import its adapter, such as `baton_tasks.celery`"
        )
    if missing := ", ".join(f"`{each}`" for each in sorted(app._registry.declared - app._registry.tasks.keys())):
        complaint = f"`{module}` has no handler for the declared {missing}; import the module that uses `implement`"
        if not app._registry.tasks:
            raise BadTarget(complaint)
        print(f"warning: {complaint}", file=sys.stderr)
    if not app._registry.tasks:
        raise BadTarget(
            f"`{module}:{name}` has no tasks; mark functions with @{name}.task, or import their modules there"
        )
    for definition in app._registry.tasks.values():
        # Now, so that an annotation that cannot be used stops the deployment, and not each task in turn.
        try:
            method_of(definition)
        except TypeError as error:
            raise BadTarget(error) from None
    return app
