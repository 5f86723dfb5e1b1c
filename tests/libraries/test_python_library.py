"""Definitions, values and `app.testing()`, which need no server."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import dataclasses
import enum
import functools
import inspect
import pickle
import sys
import threading
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated
from uuid import UUID, uuid4

import pydantic
import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from support import failure

from baton_tasks import Baton, Context, Failure, Permanent, Refused, TaskFailed

if TYPE_CHECKING:
    from fractions import Fraction


class Size(enum.Enum):
    SMALL = "s"


@dataclasses.dataclass
class Line:
    size: Size
    photo: bytes


class Order(pydantic.BaseModel):
    order_id: UUID = pydantic.Field(alias="orderId")
    total: Decimal


class Upload(pydantic.BaseModel):
    content: bytes


@pytest.fixture
def app():
    return Baton("shop")


@pytest.fixture
def test(app):
    with app.testing() as test:
        yield test


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        (UUID, uuid4()),
        (Decimal, Decimal("0.10")),
        (datetime, datetime(2030, 1, 2, 3, 4, 5, 6, timezone.utc)),
        (date, date(2030, 1, 2)),
        (timedelta, timedelta(days=1, microseconds=1)),
        (bytes, bytes(range(256))),
        (set[int], {1, 2}),
        (tuple[int, str], (1, "[0]")),
        (dict[int, Size], {1: Size.SMALL}),
        (list[Line], [Line(Size.SMALL, b"\xff")]),
        (Order | None, Order(orderId=uuid4(), total=Decimal("1.50"))),
        (Upload, Upload(content=b"abcd")),
        (int, 10**40),
    ],
)
def test_a_value_arrives_and_returns_as_what_it_was(app, test, kind, value):
    seen = []

    @app.task
    def same(given: kind) -> kind:
        seen.append(given)
        return given

    result = same.enqueue(value).result()
    assert repr([*seen, result]).replace("TzInfo(0)", "datetime.timezone.utc") == repr([value, value])


def test_params_are_an_object_by_name_whatever_the_signature(app, test):
    @app.task
    def odd(ctx: Context, first: int, /, second: int = 2, *more: Size, self: str = "me", **rest: date):
        return [ctx.method, first, second, repr(more), self, repr(rest)]

    assert odd.enqueue(1).result() == ["odd", 1, 2, "()", "me", "{}"]
    handle = odd.enqueue(1, 3, Size.SMALL, self="you", day=date(2030, 1, 2))
    assert test.enqueued[1].params == {"first": 1, "second": 3, "more": ["s"], "self": "you", "day": "2030-01-02"}
    assert handle.result() == odd(1, 3, Size.SMALL, self="you", day=date(2030, 1, 2))


def test_a_bad_argument_raises_in_the_caller(app, test):
    @app.task
    def pay(cents: Annotated[int, pydantic.Field(gt=0)], rate: float = 1, key: pydantic.SecretStr | None = None, x=1):
        pass

    for args, kwargs, cause in [
        ((), {}, "missing a required argument: 'cents'"),
        (("many",), {}, "cents: Input should be a valid integer"),
        ((0,), {}, "greater than 0"),
        ((1,), {"cent": 1}, "unexpected keyword argument 'cent'"),
        ((1, float("nan")), {}, "NaN is not JSON"),
        ((1,), {"key": "hunter2"}, "a secret would arrive as asterisks"),
        ((1,), {"x": Upload(content=b"\xff")}, "set `ser_json_bytes`"),
        ((1,), {"x": object()}, "object"),
    ]:
        with pytest.raises(TypeError, match=cause):
            pay.enqueue(*args, **kwargs)
    with pytest.raises(Refused, match="4 MiB"):
        pay.enqueue(1, x="x" * 5_000_000)
    assert test.enqueued == []


def test_params_from_elsewhere_that_do_not_fit_fail_for_good(app, test):
    @app.task
    def pay(cents: int): ...

    for params, cause in [({"cents": "x"}, "cents: Input"), ({"cents": 1, "tip": 2}, "`tip`"), ([1], "an object")]:
        ended = failure(app.remote("pay").using(max_retries=3).enqueue(params))
        assert (ended["error"]["type"], ended["retries"]) == ("invalid_params", 0)
        assert cause in ended["error"]["message"]


@pytest.mark.parametrize("result", [object(), float("inf"), "x" * 5_000_000], ids=["object", "infinite", "large"])
def test_a_result_that_cannot_be_stored_is_not_retried(app, test, result):
    ended = failure(app.task(name="bad", max_retries=3)(lambda: result).enqueue())
    assert ended["retries"] == 0 and ended["error"]["type"] in ("invalid_result", "result_too_large")


def test_a_definition_that_cannot_work_says_why(app, test):
    def fine(): ...
    def needy(order: int): ...
    def hidden(share: Fraction): ...
    def opaque(lock: threading.Event): ...
    def late(order: int, ctx: Context): ...
    def generator():
        yield

    def fielded(count: int = pydantic.Field(5)): ...
    def aliased(count: Annotated[int, pydantic.Field(alias="n")] = 5): ...

    class Shop:
        def close(self): ...

    app.task(fine)
    for define, cause in [
        (lambda: app.task(fine), "already has a task `fine`"),
        (lambda: app.task(name="sleep")(fine), "Baton's own"),
        (lambda: app.task(max_retry=1), "did you mean `max_retries`"),
        (lambda: app.task(id="a"), "give it to `using`"),
        (lambda: app.remote("fine").using(countdown=1), "did you mean `delay`"),
        (lambda: app.task(retry_on="OSError"), "exception classes"),
        (lambda: app.task(cron="@daily")(needy), "`order` needs a default"),
        (lambda: app.task(hidden).enqueue(1), "`share`: name 'Fraction' is not defined"),
        (lambda: app.task(opaque).enqueue(1), "cannot pass through JSON"),
        (lambda: app.task(late).enqueue(1), "must be the first"),
        (lambda: app.task(generator), "generator"),
        (lambda: app.task(fielded).enqueue(), "the default of `count` is a `Field`"),
        (lambda: app.task(aliased).enqueue(), "cannot have an alias"),
        (lambda: app.task(Shop.close), "is a method"),
        (lambda: app.middleware(fine), "one `yield`"),
        (lambda: Baton("my.shop"), "only letters"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            define()


def test_retry_on_makes_other_exceptions_permanent(app, test):
    @app.task(max_retries=2, retry_delay="1h", retry_on=(ConnectionError,))
    def fetch(how: str):
        errors = {"reset": ConnectionResetError(), "bug": KeyError(), "busy": Failure("x"), "no": Permanent("x")}
        raise errors.get(how) or ExceptionGroup("both", [KeyError(), ConnectionError()])  # noqa: F821

    expected = {"reset": 2, "bug": 0, "busy": 2, "no": 0} | ({"group": 2} if sys.version_info >= (3, 11) else {})
    assert {how: failure(fetch.enqueue(how))["retries"] for how in expected} == expected
    assert len(test.failed) == len(expected)


def test_a_test_runs_everything_in_order_with_no_waiting(app, test):
    order = []

    @app.task(delay="1h", priority=1)
    def note(text: str) -> None:
        order.append((text, threading.current_thread() is threading.main_thread()))

    @app.task
    async def start(ctx: Context) -> None:
        await note.using(delay="2d").aenqueue("nested")
        ctx.spawn(note.using(delay=0).prepare("spawned"))

    first = note.enqueue("defined")
    note.using(delay=timedelta(minutes=1), depends_on=[first]).enqueue("dependent")
    note.using(next_run=datetime(2100, 1, 1)).enqueue("last")
    assert note.using(id="never").enqueue("cancelled").cancel()
    start.using(on_success=note.using(delay=0).prepare("callback")).enqueue()
    assert [each.name for each in test.enqueued] == ["note"] * 4 + ["start"] and not order
    assert test.enqueued[0].options == {"app_name": "shop", "delay": "1h", "priority": 1}
    test.run()
    assert order == [(text, True) for text in ("spawned", "callback", "defined", "dependent", "nested", "last")]
    with pytest.raises(TimeoutError, match="nothing more to run"):
        app.remote("elsewhere", app_name="other").enqueue().result()


def test_an_async_test_runs_handlers_on_its_own_loop(app, test):
    @app.task
    async def which() -> int:
        return id(asyncio.get_running_loop())

    async def main():
        handles = await app.aenqueue_all(which.prepare() for _ in range(2))
        assert [await handle.aresult() for handle in handles] == [await which()] * 2

    asyncio.run(main())


@pytest.mark.parametrize("kind", ["plain", "async", "wrapped"])
def test_lifespans_and_middleware_wrap_any_handler(app, test, kind):
    events = []

    @app.lifespan
    def life():
        events.append("up")
        yield
        events.append("down")

    @app.middleware
    async def outer(ctx):
        try:
            yield
        except KeyError as error:
            raise Permanent(ctx.method, type="translated") from error

    @app.middleware
    def inner(ctx):
        events.append("before")
        try:
            yield
        finally:
            events.append("after")

    def plain():
        events.append("call")
        raise KeyError

    async def awaited():
        plain()

    function = {"plain": plain, "async": awaited, "wrapped": functools.wraps(awaited)(lambda: awaited())}[kind]
    assert failure(app.task(name="it")(function).enqueue())["error"]["type"] == "translated"
    assert events == ["up", "before", "call", "after", "down"]


@dataclasses.dataclass(frozen=True)
class Frozen(Permanent):
    code: int


@pytest.mark.parametrize("kind", ["plain", "async"])
@pytest.mark.parametrize("raiser", ["handler", "handler's own with", "middleware"])
def test_a_frozen_exception_passes_through_middleware_as_it_is(app, test, kind, raiser):
    seen = []

    def watch(ctx=None):
        try:
            yield
        except Exception as error:
            seen.append(error)
            raise

    async def awatch(ctx):
        try:
            yield
        except Exception as error:
            seen.append(error)
            raise

    def translate(ctx):
        try:
            yield
        except KeyError:
            raise Frozen(51) from None

    def plain():
        with contextlib.contextmanager(lambda: (yield))() if "with" in raiser else contextlib.nullcontext():
            raise KeyError if raiser == "middleware" else Frozen(51)

    async def awaited():
        plain()

    for each in (awatch, awatch, watch, watch, translate):
        app.middleware(each)
    ended = failure(app.task(name="it", max_retries=1)(plain if kind == "plain" else awaited).enqueue())
    assert (ended["error"]["type"], ended["retries"], seen) == ("Frozen", 0, [Frozen(51)] * 4)


def test_handlers_see_what_a_lifespan_has_set(app, test):
    pool = contextvars.ContextVar("pool")

    @app.lifespan
    async def life():
        pool.set("open")
        yield

    @app.task
    async def awaited():
        return pool.get()

    plain = app.task(name="plain")(lambda: pool.get())
    assert [plain.enqueue().result(), awaited.enqueue().result()] == ["open"] * 2


def test_a_test_refuses_the_options_that_a_manager_refuses(project):
    project.dev("handlers:app")
    same = project.app.remote("same")
    bad = {"priority": "high", "max_retries": -1, "delay": "soon", "retry_delay": -1, "next_run": "May", "enabled": 1}
    bad |= {"depends_on": "a", "restart_policy": "LAST", "concurrency_limit": 0, "kws": [], "unique_key": []}
    good = {"priority": -1, "delay": "2h 30m", "retry_delay": 0.5, "max_exec_timeout": "5 minutes", "retention": "7d"}
    for place in (contextlib.nullcontext(), project.app.testing()):
        with place as test:
            for name, value in bad.items():
                with pytest.raises(Refused, match=name) as refused:
                    project.app.enqueue_all([same.prepare(value=1), same.using(**{name: value}).prepare(value=1)])
                assert refused.value.status == 422
            assert same.using(**good).enqueue(value=1).get()["status"] == "IDLE"
    assert len(test.enqueued) == 1


def test_none_clears_an_option_or_is_refused(app, test):
    @app.task(delay="1h", max_retries=3, unique_key="one")
    def defined(): ...

    for options, expected in [
        ({"delay": None, "max_retries": None}, {"delay": 0, "max_retries": 0}),
        ({"delay": None, "next_run": 5}, {"next_run": 5, "max_retries": 3}),
        ({"next_run": None}, {"delay": "1h", "max_retries": 3}),
    ]:
        task = defined.using(group="a").using(group=None, **options).prepare().as_task()
        assert task == {"app_name": "shop", "unique_key": "one", "commands": task["commands"], **expected}
    with pytest.raises(TypeError, match="not clear it"):
        defined.using(unique_key=None)


def test_a_decorator_that_supplies_an_argument_says_so_in_its_signature(app, test):
    def count(database: str, table: str) -> str:
        return f"{database}.{table}"

    wrapper = functools.wraps(count)(lambda **kwargs: count("main", **kwargs))
    with pytest.raises(TypeError, match="give its wrapper a `__signature__`"):
        app.task(name="hidden")(wrapper).enqueue("orders")
    wrapper.__signature__ = inspect.signature(functools.partial(count, "main"))
    assert app.task(wrapper).enqueue("orders").result() == "main.orders"


def test_a_lifespan_that_fails_is_raised(app, test):
    @app.lifespan
    async def life():
        raise ConnectionError("no database")
        yield

    with pytest.raises(ConnectionError):
        test.run()


def test_the_callers_trace_continues_in_the_handler(app, test):
    @app.task
    def traced() -> int:
        return trace.get_current_span().get_span_context().trace_id

    with TracerProvider().get_tracer("test").start_as_current_span("request") as span:
        handle = traced.enqueue()
    assert handle.result() == span.get_span_context().trace_id


def test_errors_survive_pickling():
    failed = TaskFailed({"id": "a", "status": "FAILED", "error": {"type": "t", "message": "m"}})
    for error in (failed, Refused(409, "no"), Failure("busy", retry_after=1)):
        copy = pickle.loads(pickle.dumps(error))
        assert (str(copy), vars(copy)) == (str(error), vars(error))
