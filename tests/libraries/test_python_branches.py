"""Python's own ways to run branches side by side, which the table of scenarios cannot express."""

import asyncio
import itertools
import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest
from python_steps import names, waits
from support import failure

from baton_tasks import AsyncContext, Baton, Cancelled, Context

FROM_3_11 = pytest.mark.skipif(sys.version_info < (3, 11), reason="Python 3.11 added it")
CUSTOMERS = ["ann", "bob", "cy", "di", "ed"]


@pytest.fixture
def app():
    return Baton("shop")


@pytest.fixture
def test(app):
    with app.testing() as test:
        yield test


async def look_up(customer):
    await asyncio.sleep(0.02 * (len(CUSTOMERS) - CUSTOMERS.index(customer)))
    return customer


async def bill(ctx, customer):
    found = await ctx.step("lookup", look_up, customer)
    return [customer, await ctx.step("charge", lambda: f"{found} paid")]


def plain_bill(ctx: Context, customer):
    found = ctx.step("lookup", look_up, customer)
    return [customer, ctx.step("charge", lambda: f"{found} paid")]


async def in_a_task_group(ctx):
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(bill(ctx, each)) for each in CUSTOMERS]
    return [task.result() for task in tasks]


async def as_they_complete(ctx: AsyncContext):
    return [await each for each in asyncio.as_completed([bill(ctx, each) for each in CUSTOMERS])]


async def on_threads(ctx):
    in_place = Baton("other").task(plain_bill)
    return await asyncio.gather(*(asyncio.to_thread(in_place, each) for each in CUSTOMERS))


def in_a_small_pool(ctx):
    with ThreadPoolExecutor(2) as pool:
        return [job.result() for job in as_completed([pool.submit(plain_bill, ctx, each) for each in CUSTOMERS])]


def in_threads_with_a_queue(ctx):
    bills = queue.Queue()
    for customer in CUSTOMERS:
        threading.Thread(target=lambda each: bills.put(plain_bill(ctx, each)), args=[customer]).start()
    return [bills.get() for _ in CUSTOMERS]


def on_a_loop_of_its_own(ctx):
    return asyncio.run(Baton("other").task(as_they_complete)())


@pytest.mark.parametrize(
    "fan_out",
    [
        pytest.param(in_a_task_group, marks=FROM_3_11),
        as_they_complete,
        on_threads,
        in_a_small_pool,
        in_threads_with_a_queue,
        on_a_loop_of_its_own,
    ],
)
def test_each_branch_has_its_own_results_in_the_same_order_in_every_call(app, test, fan_out):
    calls = []

    async def awaited(ctx: AsyncContext):
        calls.append(await fan_out(ctx))
        for _ in range(5):
            await ctx.sleep("rest", 1)

    def plain(ctx: Context):
        calls.append(fan_out(ctx))
        for _ in range(5):
            ctx.sleep("rest", 1)

    handle = app.task(name="it")(awaited if asyncio.iscoroutinefunction(fan_out) else plain).enqueue()
    handle.result()
    assert sorted(calls[0]) == [[each, f"{each} paid"] for each in CUSTOMERS]
    assert len(names(handle)) == 15
    assert calls == [calls[0]] * 6


def test_branches_that_nothing_tells_apart_need_names_of_their_own(app, test):
    @app.task
    async def it(ctx: AsyncContext):
        return [await each for each in asyncio.as_completed({bill(ctx, each) for each in CUSTOMERS})]

    assert "Give each its own name" in failure(it.enqueue())["error"]["message"]


@pytest.mark.parametrize("slow_call", [1, 2])
def test_outside_work_that_only_one_call_has_swaps_nothing(app, test, slow_call):
    async def charge(ctx, customer):
        if customer == "ann" and ctx.attempt == slow_call:
            await asyncio.to_thread(time.sleep, 0.05)
        return await ctx.step("charge", lambda: customer)

    @app.task
    async def it(ctx: AsyncContext):
        paid = await asyncio.gather(charge(ctx, "ann"), charge(ctx, "bob"))
        await ctx.sleep("rest", 1)
        return paid

    assert it.enqueue().result() == ["ann", "bob"]


def test_a_step_that_was_cut_short_keeps_its_key_when_other_branches_share_its_name(app, test):
    keys = {}

    @app.task(max_retries=1)
    async def it(ctx: AsyncContext):
        async def work(customer):
            keys.setdefault(customer, set()).add(ctx.idempotency_key)
            await asyncio.sleep(3600 if customer == "ann" and ctx.attempt == 1 else 0)

        async def charge(customer):
            if customer == "cy":
                await ctx.step("lookup", asyncio.sleep, 0)
                assert ctx.attempt > 1 or await ctx.step("last", asyncio.sleep, 0.05)
            await ctx.step("charge", work, customer)

        await asyncio.gather(*map(charge, ["ann", "bob", "cy"]))

    it.enqueue().result()
    assert [len(each) for each in keys.values()] == [1] * 3 and len(set.union(*keys.values())) == 3


def test_a_branch_whose_function_is_renamed_keeps_its_steps(app, test):
    ran = []

    @app.task
    def it(ctx: Context):
        def charge(customer):
            return ctx.step("charge", lambda: ran.append(customer) or customer)

        charge.__name__ = f"version_{ctx.attempt}"
        with ThreadPoolExecutor(3) as pool:
            paid = list(pool.map(charge, CUSTOMERS))
        ctx.sleep("rest", 1)
        return paid

    assert it.enqueue().result() == sorted(ran) == CUSTOMERS


@pytest.mark.parametrize("how", ["wait_for", "wait", pytest.param("timeout", marks=FROM_3_11)])
def test_a_timeout_of_asyncio_around_a_wait_is_refused_at_once_even_if_that_is_caught(app, test, how):
    async def limited(ctx):
        if how == "wait_for":
            return await asyncio.wait_for(ctx.receive("go"), 3600)
        if how == "wait":
            return await asyncio.wait([asyncio.create_task(ctx.receive("go"))], timeout=3600)
        async with asyncio.timeout(3600):
            return await ctx.receive("go")

    @app.task(max_retries=3)
    async def it(ctx: AsyncContext):
        try:
            await limited(ctx)
        except BaseException:
            return "caught"

    ended = failure(it.enqueue())
    assert (ended["error"]["type"], ended["attempt"]) == ("invalid_step", 1) and "timeout=" in ended["error"]["message"]


def test_a_timeout_of_asyncio_around_a_step_is_refused_only_if_it_passes(app, test):
    @app.task
    async def it(ctx: AsyncContext, seconds: float):
        try:
            await asyncio.wait_for(ctx.step("work", asyncio.sleep, 3600 - seconds), seconds)
        except asyncio.TimeoutError:
            await ctx.step("fallback", int)
        await ctx.sleep("rest", 1)

    it.enqueue(3600).result()
    late = it.enqueue(0.01)
    assert "`work` was given up" in failure(late)["error"]["message"] and names(late) == []


SHARED = {}


async def in_a_thread():
    await asyncio.to_thread(time.sleep, 0.1)


async def behind_a_timer():
    event = asyncio.Event()
    asyncio.get_running_loop().call_later(0.1, event.set)
    await event.wait()


async def behind_a_lock_of_other_calls():
    async with SHARED["lock"]:
        pass


async def in_an_async_generator():
    async def pages():
        await asyncio.sleep(0.1)
        yield

    async for _ in pages():
        pass


async def in_a_process():
    await (await asyncio.create_subprocess_exec("sleep", "0.1")).wait()


@pytest.mark.parametrize(
    "work", [in_a_thread, behind_a_timer, behind_a_lock_of_other_calls, in_an_async_generator, in_a_process]
)
def test_outside_work_beside_a_receive_gets_to_its_step(app, test, work):
    @app.lifespan
    async def another_holder():
        await SHARED.setdefault("lock", asyncio.Lock()).acquire()
        asyncio.get_running_loop().call_later(0.2, SHARED["lock"].release)
        yield
        SHARED.clear()

    @app.task
    async def it(ctx: AsyncContext):
        async def ask():
            await work()
            await ctx.step("ask", int)

        await asyncio.gather(ctx.receive("answer"), ask())

    handle = it.enqueue()
    test.run()
    assert (names(handle), waits(handle)) == (["ask"], ["answer"])


@pytest.mark.parametrize("kind", ["async", "plain"])
@pytest.mark.parametrize("is_the_handlers_own", [True, False])
def test_a_semaphore_limits_the_calls(app, test, kind, is_the_handlers_own):
    counts = []
    SHARED.update({"async": asyncio.Semaphore(2), "plain": threading.Semaphore(2)})

    @app.task
    def double(n: int) -> int:
        counts.append(len(waits(handle)))
        return 2 * n

    async def awaited(ctx: AsyncContext):
        limit = asyncio.Semaphore(2) if is_the_handlers_own else None

        async def one(n):
            async with limit or SHARED[kind]:
                return await ctx.call(f"double {n}", double.prepare(n))

        return await asyncio.gather(*map(one, range(4)))

    def plain(ctx: Context):
        limit = threading.Semaphore(2) if is_the_handlers_own else None

        def one(n):
            with limit or SHARED[kind]:
                return ctx.call(f"double {n}", double.prepare(n))

        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(one, range(4)))

    handle = app.task(name="it")(awaited if kind == "async" else plain).enqueue()
    assert handle.result() == [0, 2, 4, 6] and len(counts) == 4 and max(counts) == 2
    assert handle.get()["attempt"] > 1 or not is_the_handlers_own
    SHARED.clear()


@pytest.mark.parametrize("kind", ["async", "plain"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_handler_that_reads_its_branches_from_a_queue_is_suspended(app, test, kind, capsys):
    async def awaited(ctx: AsyncContext):
        answers = asyncio.Queue()

        async def listen(name):
            await answers.put(await ctx.receive(name))

        listeners = [asyncio.create_task(listen(name)) for name in "ab"]
        return [await answers.get() for _ in listeners]

    def plain(ctx: Context):
        answers = queue.Queue()
        for name in "ab":
            threading.Thread(target=lambda each: answers.put(ctx.receive(each)), args=[name]).start()
        return [answers.get(), answers.get()]

    handle = app.task(name="it")(awaited if kind == "async" else plain).enqueue()
    for name in "ba":
        test.run()
        assert handle.get()["status"] == "WAITING"
        handle.send(name, name)
    assert handle.result() == ["b", "a"] and "does not end" not in capsys.readouterr().err


def test_a_thread_that_polls_holds_up_no_other(app, test):
    @app.task
    def it(ctx: Context):
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(lambda: [ctx.step("n", lambda n=n: n) for n in range(3)])
            while not job.done():
                time.sleep(0.01)
        return job.result()

    assert it.enqueue().result() == [0, 1, 2]


@FROM_3_11
def test_each_branch_of_a_task_group_tidies_up_to_its_end(app, test):
    async def book(ctx, what, steps):
        try:
            await ctx.receive(what)
        except Cancelled:
            for _ in range(steps):
                await ctx.step(f"unbook {what}", asyncio.sleep, 0.01)
            raise

    @app.task(cleanup="1m")
    async def it(ctx: AsyncContext):
        async with asyncio.TaskGroup() as group:
            group.create_task(book(ctx, "car", 0))
            group.create_task(book(ctx, "room", 2))

    handle = it.enqueue()
    test.run()
    handle.cancel()
    assert failure(handle)["status"] == "CANCELLED"
    assert names(handle) == ["(cancelled)", "unbook room", "unbook room#2"]


def test_a_job_that_was_still_queued_begins_nothing_after_a_cancel(app, test):
    @app.task(cleanup="1m")
    def it(ctx: Context):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(ctx.receive, "go")
            pool.submit(ctx.step, "charge", int)
        ctx.step("tidy", int)

    handle = it.enqueue()
    test.run()
    handle.cancel()
    test.run()
    assert names(handle) == ["(cancelled)", "tidy"]


def test_a_function_lingers_on_the_tests_own_loop(app, test):
    calls = itertools.count(1)

    @app.task(linger="1m")
    async def it(ctx: AsyncContext):
        return [next(calls), await asyncio.gather(ctx.receive("a"), ctx.receive("b"))]

    async def main():
        handle = await it.aenqueue()
        for name in "ba":
            await test.arun()
            await handle.asend(name, name)
        return await handle.aresult()

    assert asyncio.run(main()) == [1, ["a", "b"]]
