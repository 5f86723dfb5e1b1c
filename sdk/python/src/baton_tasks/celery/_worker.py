"""Makes the Baton application that serves one of a Celery project's queues, and starts it as Celery would a worker."""

import asyncio
import logging
import os
import threading
from collections.abc import AsyncIterator
from typing import Any

from celery import signals
from celery.app import trace
from celery.app.routes import MapRoute
from celery.exceptions import ImproperlyConfigured
from celery.utils.nodenames import default_nodename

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
        app.loader.init_worker_process()
        signals.worker_process_init.send(sender=self.hostname)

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

    baton, calls = Baton(app_name_for(queue)), Calls(link, app, queue)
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
        if coroutines := [task for task in app.tasks.values() if _coroutines.is_async(task)]:
            _coroutines.share_requests(app)
            for task in coroutines:
                _coroutines.make_plain(task, asyncio.get_running_loop())
        calls.tracers = {name: Tracer(task, worker) for name, task in app.tasks.items()}
        threading.Thread(target=_limits.keep_watch, name="baton-celery-limits", daemon=True).start()
        # Not on the loop, where Django refuses queries.
        await asyncio.to_thread(signals.worker_ready.send, sender=worker)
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
    if steps := [*app.steps["worker"], *app.steps["consumer"]]:
        raise ImproperlyConfigured(f"Baton cannot run the bootstep {steps[0]!r}; use the signal `worker_process_init`")


def warn(app: Any, queue: str) -> None:
    conf = app.conf
    for setting, instead in INSTEAD.items():
        if conf.get(setting):
            logger.warning("`%s` has no effect on Baton; use %s", setting, instead)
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
