import asyncio
import os
import sys
import time
from pathlib import Path

from bookshop.framework import signals, task
from django.db.models import F
from django.dispatch import receiver
from django.utils import timezone

from baton_tasks import Permanent
from orders.models import Order


class OutOfStock(Exception):
    pass


def note(name, text):
    with open(name, "a") as file:
        file.write(f"{text}\n")


@receiver([signals.task_enqueued, signals.task_started, signals.task_finished])
def watch(sender, signal, task_result, **_):
    # Receivers can use the ORM, also around an async task.
    Order.objects.exists()
    told = [sender.__name__, task_result.status, *(each.exception_class.__name__ for each in task_result.errors)]
    if task_result.status == "SUCCESSFUL":
        told.append(task_result.return_value)
    if task_result.status == "FAILED":
        told.append(sys.exc_info()[0].__name__)
    note(f"signals-{task_result.id}", " ".join(map(str, told)))
    if signal is signals.task_finished and task_result.args == ["upsets a receiver"]:
        raise RuntimeError("the receiver is upset")


@task
def ship(order):
    Order.objects.filter(pk=order).update(shipments=F("shipments") + 1)
    return Order.objects.get(pk=order).title


@task
async def title_of(order):
    return (await Order.objects.aget(pk=order)).title


@task
def same(*args, **kwargs):
    return args, kwargs


@task
def arrive(name):
    note("arrivals", name)
    return timezone.now().timestamp()


@task(queue_name="mail.urgent", priority=7, takes_context=True)
def mail(context, to):
    result = context.task_result
    seen = [result.id, result.status, result.args, result.task.queue_name, result.task.priority, context.attempt]
    return {"seen": seen, "enqueued_at": result.enqueued_at.isoformat(), "queue": os.environ.get("BATON_QUEUE")}


@task(takes_context=True)
def fails(context, how):
    if how == "once" and context.attempt > 1:
        return context.attempt
    if how == "result":
        return {1, 2}
    if how == "exit":
        sys.exit(3)
    if how == "for good":
        raise Permanent("it is out of print")
    raise OutOfStock("none is left")


@task
async def fails_async():
    raise OutOfStock("none is left")


@task(takes_context=True)
def held(context, until):
    note(f"began-{until}", os.getpid())
    while not Path(until).exists():
        time.sleep(0.02)
    return context.attempt


@task
async def hangs():
    await asyncio.sleep(600)
