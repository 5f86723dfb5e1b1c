"""Tasks in a module that no worker imports when it starts."""

from bookshop.framework import task


@task
def double(number):
    return 2 * number


@task(takes_context=True)
async def own_id(context):
    return context.task_result.id


def plain():
    return "no worker could find this as a task"


renamed = task(plain)
