"""What an application may do to its own process."""

import sys

import pytest
from support import PATIENCE, failure

HEAD = """
import asyncio, os, signal, subprocess, threading, time
from baton_tasks import AsyncContext, Baton, Context

app = Baton("shop")
"""


def serve(project, text, *arguments, first=""):
    project.write("own.py", text)
    project.write("own.py", f"{first}\n{HEAD}\n{(project.directory / 'own.py').read_text()}")
    return project.dev("own:app", *arguments)


def test_gevent_may_patch_everything(project):
    dev = serve(
        project,
        """
        import gevent, urllib.request
        from concurrent.futures import ThreadPoolExecutor
        from gevent.event import Event

        arrived, all_here = [], Event()

        @app.task
        def meet(count: int):
            arrived.append(1)
            if len(arrived) == count:
                all_here.set()
            all_here.wait()
            return urllib.request.urlopen(os.environ["BATON_URL"] + "/healthz").status

        @app.task
        def durable(ctx: Context):
            with ThreadPoolExecutor(2) as pool:
                first = list(pool.map(lambda name: ctx.step(name, str.upper, name), "ab"))
            ctx.sleep("nap", 0.1)
            return [*first, plain.enqueue().result(60), asyncio.run(asyncio.sleep(0, "own loop"))]

        @app.task
        def plain():
            return sum(job.get() for job in [gevent.spawn(int, "1") for _ in range(3)])

        @app.task
        async def coroutine():
            return await asyncio.sleep(0.01, await asyncio.to_thread(int, "4"))
        """,
        first="from gevent import monkey; monkey.patch_all()",
    )
    assert [each.result(PATIENCE) for each in [project.enqueue("meet", count=20) for _ in range(20)]] == [200] * 20
    assert project.result("durable") == ["A", "B", 3, "own loop"] and project.result("coroutine") == 4
    dev.stop()


def test_a_librarys_idle_thread_is_not_waited_for(project):
    dev = serve(
        project,
        """
        import anyio

        @app.task
        async def threaded(ctx: AsyncContext, fails: bool):
            await anyio.to_thread.run_sync(int)
            await ctx.sleep("nap", 0.01)
            return await anyio.to_thread.run_sync(int, "x" if fails else "1")
        """,
    )
    assert project.result("threaded", fails=False) == 1
    assert failure(project.enqueue("threaded", fails=True))["error"]["type"] == "ValueError"
    assert "left a thread" not in dev.log
    dev.stop()


def test_uvloop_is_used_if_it_is_installed_as_the_policy(project):
    serve(
        project,
        """
        @app.task
        async def kind(ctx: AsyncContext):
            child = await asyncio.create_subprocess_exec("echo", "hi", stdout=subprocess.PIPE)
            said = (await child.communicate())[0].decode()
            both = await asyncio.gather(ctx.step("a", asyncio.sleep, 0.01, 1), ctx.sleep("b", 0.1), asyncio.sleep(0.01))
            return [type(asyncio.get_running_loop()).__module__, said, both]
        """,
        first="import uvloop; uvloop.install()",
    )
    assert project.result("kind") == ["uvloop", "hi\n", [1, None, None]]


def test_tasks_are_ended_with_their_call_under_any_task_factory(project):
    serve(
        project,
        """
        ended = []

        @app.lifespan
        async def life():
            plain = lambda loop, coroutine, **options: asyncio.Task(coroutine, loop=loop, **options)
            asyncio.get_running_loop().set_task_factory(getattr(asyncio, "eager_task_factory", plain))
            yield

        async def charge():
            try:
                await asyncio.sleep(600)
            finally:
                ended.append("charge")

        async def refuse():
            raise ValueError

        @app.task(max_retries=1, retry_delay=0)
        async def both(ctx: Context):
            return ended if ctx.retries else await asyncio.gather(charge(), refuse())
        """,
    )
    assert project.result("both") == ["charge"]


@pytest.mark.parametrize(
    "handler",
    ["async def use(): return await later()", "def use(): return loop.run_until_complete(later())"],
    ids=["async", "plain"],
)
def test_the_loop_of_an_import_can_be_used(project, handler):
    serve(
        project,
        f"""
        loop = asyncio.get_event_loop()

        async def later():
            return await loop.run_in_executor(None, int, "7")

        @app.task
        {handler}
        """,
    )
    assert [project.result("use") for _ in range(2)] == [7, 7]


def test_a_plain_task_can_start_a_process(project):
    serve(
        project,
        """
        import multiprocessing

        @app.task
        def forks():
            child = multiprocessing.get_context("fork").Process(target=int)
            child.start()
            child.join()
            return child.exitcode
        """,
    )
    assert project.result("forks") == 0


def test_with_one_call_at_a_time_it_has_the_main_thread(project):
    serve(
        project,
        """
        @app.task
        def as_a_script():
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            return asyncio.get_event_loop().run_until_complete(asyncio.sleep(0, threading.current_thread().name))

        @app.task
        async def coroutine():
            return await asyncio.sleep(0.01, 1)
        """,
        "--concurrency",
        1,
    )
    assert [project.result(name) for name in ("as_a_script", "coroutine") * 2] == ["MainThread", 1] * 2


def test_newer_ways_to_write_a_signature(project):
    generic = "def first[T](items: list[T]) -> T" if sys.version_info >= (3, 12) else "def first(items: list)"
    forward = "Later" if sys.version_info >= (3, 14) else "'Later'"
    text = f"""
        import dataclasses
        from typing import Optional

        @app.task
        def last(value: int, context: Context | None = None):
            return [value, context and context.attempt]

        @app.task
        def leading(context: Optional[Context] = None, *values: int):
            return [context.attempt, *values]

        @app.task
        def in_place():
            return last(2)

        @app.task
        {generic}:
            return items[0]

        @app.task
        def forward(value: {forward}) -> {forward}:
            return Later(value.number + 1)

        @dataclasses.dataclass
        class Later:
            number: int
        """
    for first in ("", "from __future__ import annotations"):
        dev = serve(project, text, first=first)
        assert project.result("last", value=1) == [1, 1] and project.result("in_place") == [2, None]
        assert project.result("leading", values=[5]) == [1, 5] and project.result("first", items=[3]) == 3
        assert project.result("forward", value={"number": 1}) == {"number": 2}
        dev.stop()


DJANGO = """
import django, psycopg
from asgiref.sync import sync_to_async
from django.conf import settings

given = psycopg.conninfo.conninfo_to_dict(os.environ["SHOP_DATABASE"])
database = {"NAME": given["dbname"], "USER": given["user"], "HOST": given["host"], "PORT": given["port"]}
settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}})
django.setup()

def backend_pid():
    with django.db.connection.cursor() as cursor:
        return cursor.execute("SELECT pg_backend_pid()").fetchone()[0]

async def query_and_be_dropped():
    pid = await sync_to_async(backend_pid)()
    with psycopg.connect(os.environ["SHOP_DATABASE"]) as other:
        return other.execute("SELECT pg_terminate_backend(%s, 5000)", [pid]).fetchone()[0]
"""


def test_an_async_step_reconnects_to_djangos_database(project):
    project.manager()
    handler = "@app.task\ndef query(ctx: Context):\n    return ctx.step('query', query_and_be_dropped)"
    project.write("own.py", f"{HEAD}\nimport django.db\n{DJANGO}\n{handler}")
    project.worker("own:app", SHOP_DATABASE=project.database_url)
    assert [project.result("query") for _ in range(3)] == [True] * 3
