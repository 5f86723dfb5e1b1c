"""Durable functions under `app.testing()`, and called in place."""

import asyncio
import importlib
import sys

import pytest
from python_steps import KINDS, let_through, names, notes, with_handlers
from support import failure

from baton_tasks import AsyncContext, Baton, Context, Refused


@pytest.fixture(params=KINDS)
def durable(request, project, monkeypatch):
    monkeypatch.chdir(with_handlers(project, request.param).directory)
    monkeypatch.syspath_prepend(project.directory)
    module = importlib.import_module("durable")
    del sys.modules["durable"]
    return module


@pytest.fixture
def test(durable):
    with durable.app.testing() as test:
        yield test


def test_sleeps_end_at_once_and_a_message_is_waited_for(project, durable, test):
    durable.waits.enqueue("sleep").result()
    handle = durable.order.enqueue()
    with pytest.raises(TimeoutError, match="WAITING for the message `approval`"):
        handle.result()
    handle.send("approval", 5)
    assert handle.result() == "[Decimal('1.10'), [Decimal('6'), Decimal('4'), Decimal('2')], [], Decimal('10')]"
    assert names(handle) == ["charge", "cool-off", "until", "approval", "all", "one"]
    assert notes(project, handle) == ["charge"] and not test.failed
    with pytest.raises(Refused):
        handle.send("approval", 6)


def test_a_timeout_passes_only_when_the_test_says(durable, test):
    handle = durable.racing.enqueue(3600)
    test.advance("59m")
    assert names(handle) == []
    test.advance("1m")
    for message, key in [(1, "once"), (2, "once"), (3, None)]:
        handle.send("go", message, idempotency_key=key)
    assert handle.result() == ["late", 1, 3]


def test_errors_and_retries_are_as_in_a_worker(project, durable, test):
    assert durable.subtask_fails.enqueue(True).result()[:2] == ["negative", "FAILED"]
    for handle, kind in [
        (durable.subtask_fails.enqueue(False), "subtask_failed"),
        (durable.impatient.enqueue(), "timeout"),
    ]:
        ended = failure(handle)
        assert (ended["error"]["type"], ended["retries"]) == (kind, 0)
    flaky, afresh = durable.flaky.enqueue(), durable.afresh.enqueue()
    test.run()
    assert notes(project, flaky) == [f"{name} {state}" for name in "abc" for state in ("0 False", "1 True")]
    assert notes(project, afresh) == ["a", "a"]


def test_a_run_has_at_most_10_000_steps(durable, test):
    handle = durable.many.enqueue(10_001)
    ended = failure(handle)
    assert (ended["error"]["type"], ended["retries"], len(handle.steps())) == ("too_many_steps", 0, 10_000)


def test_a_wait_lets_the_steps_beside_it_end(project, durable, test):
    handle = durable.beside.enqueue()
    let_through(project, handle, "a")
    test.run()
    assert names(handle) == ["a", "b"]
    assert handle.cancel() and failure(handle)["status"] == "CANCELLED"


def test_with_no_task_a_step_just_runs_and_a_wait_says_why_it_cannot(durable):
    def call(function, *args):
        result = function(*args)
        return asyncio.run(result) if asyncio.iscoroutine(result) else result

    assert call(durable.many, 3) == 3
    with pytest.raises(RuntimeError, match=r"app\.testing"):
        call(durable.order)


def test_the_wrong_kind_of_context_is_named():
    app = Baton("shop")
    with pytest.raises(TypeError, match="annotate it `Context`"):

        @app.task
        def plain(ctx: AsyncContext): ...

    @app.task
    async def blocking(ctx: Context):
        ctx.step("a", int)

    with app.testing():
        assert "annotate the context as `AsyncContext`" in failure(blocking.enqueue())["error"]["message"]


@pytest.mark.parametrize(("change", "cause"), [("type", "valid integer"), ("length", "now given 2 tasks")])
def test_a_record_that_no_longer_fits_the_code_is_named(change, cause):
    app = Baton("shop")

    @app.task
    def old() -> str:
        return "seven"

    def new() -> int:
        return 7

    @app.task(max_retries=3)
    def changing(ctx: Context):
        ctx.step("a", new if change == "type" and ctx.attempt > 1 else old)
        ctx.gather("b", [old.prepare()] * ctx.attempt)

    with app.testing():
        error = failure(changing.enqueue())["error"]
        assert error["type"] == "invalid_result" and cause in error["message"]


def test_a_name_is_taken_when_its_step_is_called():
    app = Baton("shop")

    @app.task
    async def backwards(ctx: AsyncContext):
        first, second = ctx.step("n", lambda: 1), ctx.step("n", lambda: 2)
        return [await second, await first]

    with app.testing() as test:
        assert backwards.enqueue().result() == [2, 1] and test.enqueued[0].steps == {"n": 1, "n#2": 2}
