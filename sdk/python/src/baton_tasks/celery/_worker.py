"""Makes the Baton application that serves one of a Celery project's queues, and starts it as Celery would a worker."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import AsyncIterator
from typing import Any

from celery import signals
from celery.app import trace
from celery.app.routes import MapRoute
from celery.exceptions import ImproperlyConfigured
from celery.utils.imports import symbol_by_name
from celery.utils.nodenames import default_nodename
from celery.worker import strategy

from baton_tasks import Baton, Unreachable, app_name_for
from baton_tasks.celery import _beat, _chord, _coroutines, _limits, _policy
from baton_tasks.celery._calls import Calls
from baton_tasks.celery._link import Link, is_baton, link_to
from baton_tasks.celery._trace import Tracer
from baton_tasks.celery._values import refuse_serializer

logger = logging.getLogger("baton_tasks")

# Seconds. A task that could not send the next of its chain would fail, so it outlasts a long outage of the manager.
PATIENCE = 3_600.0
# Settings for parts of Celery's worker that Baton takes the place of.
INSTEAD = {
    "worker_concurrency": "--processes and --concurrency",
    "worker_max_tasks_per_child": "--set max_calls=N",
    "worker_max_memory_per_child": "--set max_memory=SIZE",
    "worker_send_task_events": "the dashboard",
}
# Those that Celery would send, and that have no moment on Baton.
UNSENT_SIGNALS = ("task_unknown", "task_rejected", "beat_embedded_init", "eventlet_pool_started")
# Seconds, as in Celery.
HEARTBEAT = 2.0


class Worker:
    """The sender of worker signals."""

    pool_cls = "baton_tasks"

    def __init__(self, app: Any) -> None:
        self.app, self.hostname, self.controller = app, default_nodename(""), self

    def start(self) -> None:
        app = self.app
        app.loader.init_worker()
        trace.setup_worker_optimizations(app, self.hostname)
        signals.celeryd_init.send(sender=self.hostname, instance=self, conf=app.conf, options={})
        signals.worker_init.send(sender=self)
        app.log.setup(os.environ.get("CELERY_LOG_LEVEL") or "WARNING", hostname=self.hostname)
        signals.celeryd_after_setup.send(sender=self.hostname, instance=self, conf=app.conf)
        signals.worker_before_create_process.send(sender=self)
        app.loader.init_worker_process()
        signals.worker_process_init.send(sender=self.hostname)

    def beat_heart(self) -> None:
        """Liveness probes often look at a file that a receiver touches."""
        while True:
            signals.heartbeat_sent.send(sender=self)
            time.sleep(HEARTBEAT)

    def stop(self) -> None:
        signals.worker_shutting_down.send(sender=self.hostname, sig="SIGTERM", how="Warm", exitcode=0)
        signals.worker_process_shutdown.send(sender=self.hostname, pid=os.getpid(), exitcode=0)
        self.app.loader.shutdown_worker()
        signals.worker_shutdown.send(sender=self)


def serve(app: Any) -> Baton:
    Link.patience = PATIENCE
    link_to.cache_clear()
    worker = Worker(app)
    worker.start()
    check(app)
    link = app.backend.link = link_to(app.backend.url)
    queue = os.environ.get("BATON_QUEUE") or app.conf.task_default_queue
    warn(app, queue)

    # As Celery's warm shutdown, it waits for running tasks however long they take.
    baton, calls = Baton(app_name_for(queue), shutdown_grace="100y"), Calls(link, app, queue)
    # What Celery raises is its task's failure, which the adapter reports as permanent.
    rules = {"retry_on": Unreachable, **_policy.of_app(app)}
    for name in app.tasks:
        baton.task(name=_policy.method_for(name), **rules | _policy.of_task(app, name))(calls.handler(name))
    baton.task(name=_policy.CHORD, **rules)(_chord.handler(link, app, queue))
    baton.task(name=_policy.ENDED, **rules)(calls.ended_handler())
    if queue == app.conf.task_default_queue:
        _beat.add_schedules(baton, app)

    @baton.lifespan
    async def life() -> AsyncIterator[None]:
        _coroutines.Loop.of_worker = asyncio.get_running_loop()
        for task in app.tasks.values():
            _coroutines.make_plain(task)
        calls.tracers = {name: Tracer(task, worker) for name, task in app.tasks.items()}
        threading.Thread(target=_limits.keep_watch, name="baton-celery-limits", daemon=True).start()
        # Not on the loop, where Django refuses queries.
        await asyncio.to_thread(signals.worker_ready.send, sender=worker)
        threading.Thread(target=worker.beat_heart, name="baton-celery-heart", daemon=True).start()
        try:
            yield
        finally:
            await asyncio.to_thread(worker.stop)

    return baton


def check(app: Any) -> None:
    conf = app.conf
    urls = {"broker_url": conf.broker_write_url, "result_backend": app.backend_cls or conf.result_backend}
    for name, url in urls.items():
        if not is_baton(url):
            raise ImproperlyConfigured(f"`{name}` must be the manager's URL, such as baton://127.0.0.1:7420")
    if conf.task_protocol != 2:
        raise ImproperlyConfigured("Baton needs `task_protocol` 2")
    for name, task in app.tasks.items():
        if task.serializer != "json":
            refuse_serializer(f"the serializer of `{name}`", task.serializer)
        if symbol_by_name(task.Strategy) is not strategy.default:
            raise ImproperlyConfigured(f"Baton cannot run `{name}`, which has a `Strategy` of its own")
    if steps := [*app.steps["worker"], *app.steps["consumer"]]:
        raise ImproperlyConfigured(f"Baton cannot run the bootstep {steps[0]!r}; use the signal `worker_process_init`")


def warn(app: Any, queue: str) -> None:
    conf = app.conf
    for setting, instead in INSTEAD.items():
        if conf.get(setting):
            logger.warning("`%s` has no effect on Baton; use %s", setting, instead)
    for name in UNSENT_SIGNALS:
        if getattr(signals, name).receivers:
            logger.warning("the signal `%s` is never sent on Baton", name)
    if conf.beat_schedule and queue != conf.task_default_queue:
        logger.warning("`beat_schedule` is kept by the workers of the queue `%s`", conf.task_default_queue)
    if os.environ.get("BATON_QUEUE") or os.environ.get("BATON_ALL_QUEUES"):
        return
    routes = [each for router in app.amqp.routes if isinstance(router, MapRoute) for each in routes_of(router)]
    named = [*app.amqp.queues, *routes, *(getattr(task, "queue", None) for task in app.tasks.values())]
    if others := sorted({getattr(each, "name", each) for each in named if each} - {queue}):
        logger.warning("this worker serves only the queue `%s`; for the others, give -Q %s", queue, ",".join(others))


def routes_of(router: Any) -> list[Any]:
    routes = (*router.map.values(), *router.patterns.values())
    return [route.get("queue") if isinstance(route, dict) else route for route in routes]
