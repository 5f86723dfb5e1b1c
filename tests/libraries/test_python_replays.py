"""What a replay makes of exceptions and of defaults, and what a step's own options do."""

import dataclasses
import enum
import json
import shutil
import sqlite3
import subprocess
import sys
import threading
import uuid
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from typing import Annotated

import pydantic
import pytest
from python_steps import names
from support import REPOSITORY, failure

from baton_tasks import AsyncContext, Baton, Context, Failure, Message, Permanent, TaskFailed, Timer
from baton_tasks._tasks.context import first_call


@pytest.fixture
def app():
    return Baton("shop")


@pytest.fixture
def test(app):
    with app.testing() as test:
        yield test


class Reason(enum.Enum):
    STOLEN = 1


class Declined(Exception):
    def __init__(self, card, *, reason, amount):
        super().__init__(f"{card} was declined")
        self.reason, self.amount = reason, amount


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


class Slotted(Exception):
    __slots__ = ("codes",)

    def __init__(self, *codes):
        self.codes = {"all": codes}


class HttpError(Exception):
    def __init__(self, status):
        self.status, self.response = status, threading.Lock()

    def __str__(self):
        return f"{self.status} {self.response.locked()}"


def throw(error):
    raise error


def caught_in_each_call(app, function, look):
    seen = []

    @app.task
    def it(ctx: Context):
        try:
            ctx.step("work", function)
        except Exception as error:
            seen.append(look(error))
        ctx.sleep("rest", 1)

    return it.enqueue(), seen


@pytest.mark.parametrize(
    ("function", "fields"),
    [
        (lambda: throw(Declined("visa", reason=Reason.STOLEN, amount=Decimal("1.10"))), ["reason", "amount", "args"]),
        (lambda: throw(Frozen(51)), ["code"]),
        (lambda: throw(Slotted(1, b"\xff", date(2030, 1, 1))), ["codes"]),
        (lambda: throw(HttpError(404)), ["status"]),
        (lambda: throw(Permanent("no", type="card", details={"a": [1]})), ["type", "details", "permanent"]),
        (lambda: throw(TaskFailed({"id": "a", "status": "FAILED", "error": {"type": "t"}})), ["type", "task"]),
        (lambda: open("/no/such/file"), ["errno", "filename"]),  # noqa: SIM115
        (lambda: {}[(1, "a")], ["args"]),
        (lambda: b"\xff".decode(), ["start", "object"]),
        (lambda: json.loads("{"), ["pos", "msg"]),
        (lambda: subprocess.run(["false"], check=True), ["returncode", "cmd"]),
        (lambda: sqlite3.connect(":memory:").execute("nonsense"), ["args"]),
    ],
)
def test_a_replay_raises_the_same_exception(app, test, function, fields):
    def look(error):
        own_class = next(each for each in reversed(type(error).__mro__) if each.__name__ == type(error).__name__)
        return own_class, str(error), [getattr(error, name) for name in fields]

    handle, seen = caught_in_each_call(app, function, look)
    handle.result()
    assert len(seen) == 2 and seen[0] == seen[1]


def test_a_replay_raises_pydantics_own_error(app, test):
    handle, seen = caught_in_each_call(
        app,
        lambda: pydantic.TypeAdapter(list[int]).validate_python(["x"]),
        lambda error: (type(error), error.errors()[0]["loc"], error.errors()[0]["type"]),
    )
    handle.result()
    assert seen == [(pydantic.ValidationError, (0,), "int_parsing")] * 2


def test_a_class_that_the_handler_defines_is_caught_in_every_call(app, test):
    @app.task
    async def it(ctx: AsyncContext):
        class Local(Exception):
            pass

        try:
            await ctx.step("work", throw, Local())
        except Local:
            await ctx.sleep("rest", 1)
            await ctx.sleep("rest", 1)
            return "caught"

    assert it.enqueue().result() == "caught"


def test_what_a_replay_lacks_of_an_exception_is_never_guessed(app, test):
    def look(error):
        return getattr(error.response, "locked", None)

    handle, seen = caught_in_each_call(app, lambda: throw(HttpError(404)), look)
    error = failure(handle)["error"]
    assert len(seen) == 1 and error["type"] == "invalid_step" and "its `response` was not recorded" in error["message"]


def test_a_class_that_has_gone_is_not_raised_as_another(app, test):
    @app.task
    def it(ctx: Context):
        try:
            ctx.step("work", throw, Frozen(1))
        except Exception:
            ctx.receive("go")

    handle = it.enqueue()
    test.run()
    Frozen.__qualname__ = "Renamed"
    try:
        handle.send("go")
        assert "a replay cannot raise that" in failure(handle)["error"]["message"]
    finally:
        Frozen.__qualname__ = "Frozen"


@pytest.mark.parametrize(
    ("error", "tries"), [(ConnectionError(), 3), (Failure("busy"), 3), (KeyError(), 1), (Permanent("no"), 1)]
)
def test_a_steps_retry_on(app, test, error, tries):
    ran = []

    @app.task
    def it(ctx: Context):
        ctx.using(max_retries=2, retry_on=ConnectionError).step("work", lambda: ran.append(1) or throw(error))

    assert failure(it.enqueue())["error"]["type"] == type(error).__name__ and len(ran) == tries


def test_the_delays_of_a_step_double_unless_its_failure_names_one(app):
    errors = [KeyError(), KeyError(), Failure("busy", retry_after="1h")]

    @app.task
    async def it(ctx: AsyncContext):
        await ctx.using(max_retries=3, retry_delay="10s").step("work", lambda: errors and throw(errors.pop(0)))

    with app.testing(clock="manual") as test:
        handle = it.enqueue()
        for seconds, left in [(9, 2), (1, 1), (19, 1), (1, 0), (3599, 0)]:
            test.advance(seconds)
            assert len(errors) == left and not handle.get()["done"]
        test.advance(1)
        assert handle.get()["status"] == "FINISHED"


def test_a_step_that_always_asks_for_a_delay_still_uses_up_the_tasks_retries(app, test):
    @app.task(max_retries=1)
    def it(ctx: Context):
        ctx.using(max_retries=1).step("work", throw, Failure("busy", retry_after=5))

    assert failure(it.enqueue())["retries"] == 1


def test_a_long_name_leaves_room_for_its_tries(app, test):
    errors = [KeyError()]

    @app.task
    def it(ctx: Context):
        ctx.using(max_retries=1).step("é" * 127, lambda: errors and throw(errors.pop()))

    handle = it.enqueue()
    handle.result()
    assert [len(name.encode()) <= 255 for name in names(handle)] == [True] * 3


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda ctx: ctx.using(max_retry=1), "no option `max_retry`; did you mean `max_retries`"),
        (lambda ctx: ctx.using(retry_on="OSError"), "exception classes"),
        (lambda ctx: ctx.using(timeout="soon"), "`soon` is not a duration"),
        (lambda ctx: ctx.step("a (hidden)", int), "its own records"),
        (lambda ctx: ctx.first("gate", late="1h"), "`late` is a `Message`, an `Event`, a `Timer` or"),
        (lambda ctx: ctx.first("gate", late=Timer("soon")), "`soon` is not a duration"),
        (lambda ctx: ctx.step("a", ctx.patched, "v2"), "inside the step `a`"),
        (lambda ctx: ctx.continue_as_new(5), "prepare"),
    ],
)
def test_a_misuse_names_its_cause(app, test, ask, cause):
    @app.task
    def it(ctx: Context):
        ask(ctx)

    error = failure(it.enqueue())["error"]
    assert error["type"] == "invalid_step" and cause in error["message"]


class Line(pydantic.BaseModel):
    price: Decimal
    id: uuid.UUID = pydantic.Field(default_factory=uuid.uuid4)


class Secretive(pydantic.BaseModel):
    token: Annotated[str, pydantic.AfterValidator(lambda text: text + uuid.uuid4().hex)]
    id: uuid.UUID = pydantic.Field(default_factory=uuid.uuid4)


def test_a_default_of_the_input_has_one_value(app, test):
    seen = []

    @app.task
    def it(ctx: Context, lines: list[Line], key: Annotated[uuid.UUID, pydantic.Field(default_factory=uuid.uuid4)]):
        seen.append([key, lines.pop(), lines.pop()])
        ctx.sleep("rest", 1)

    handle = app.remote("it").enqueue(lines=[{"price": "1.10"}, {"price": 2**70, "id": uuid.UUID(int=1)}])
    handle.result()
    assert len(seen) == 2 and seen[0] == seen[1] and names(handle) == ["rest"]


def test_an_input_that_cannot_be_had_again_is_refused(app, test):
    @app.task
    def it(ctx: Context, value: Secretive):
        ctx.sleep("rest", 1)

    error = failure(app.remote("it").enqueue(value={"token": "a"}))["error"]
    assert error["type"] == "invalid_step" and "differs each time" in error["message"]


def test_a_typed_message_is_checked_at_both_ends(app, test):
    added, seen = Message("line", Line), []

    @app.task
    def it(ctx: Context):
        seen.append([ctx.receive(added), ctx.first("gate", added=added, late=Timer("1h")).value])
        ctx.sleep("rest", 1)

    handle, line = it.enqueue(), Line(price=Decimal("1.10"))
    with pytest.raises(TypeError, match="the message `line`: price: Field required"):
        handle.send(added, {})
    handle.send(added, line)
    handle.send("line", {"price": 2})
    handle.result()
    assert seen[0][0] == line and seen == [seen[0]] * 2


@pytest.mark.parametrize("zone", [None, timezone(timedelta(hours=-5))])
def test_a_sleep_takes_the_time_that_a_step_gave_as_text(app, zone):
    @app.task
    def it(ctx: Context):
        ctx.sleep("until", ctx.step("due", lambda: datetime.now(zone) + timedelta(hours=1)))

    with app.testing(clock="manual") as test:
        handle = it.enqueue()
        test.advance("59m")
        assert handle.get()["status"] == "WAITING"
        test.advance("1m")
        assert handle.get()["status"] == "FINISHED"


IN_A_TRANSACTION = """
    import django
    from django.conf import settings

    settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "shop.db"}})
    django.setup()
    from django.db import transaction
    from baton_tasks import Baton, Context

    app = Baton("shop")

    @app.task
    def outside(ctx: Context):
        with transaction.atomic():
            ctx.step("insert", int)

    @app.task
    def inside(ctx: Context):
        ctx.step("insert", transaction.atomic(int))
        ctx.sleep("rest", 1)

    with transaction.atomic(), app.testing() as test:
        outside.enqueue(), inside.enqueue()
        test.run()
        for task in test.enqueued:
            print(task.status, task.error and task.error["type"], list(task.steps))
"""


def test_a_step_inside_the_handlers_own_atomic_is_refused(project):
    project.write("main.py", IN_A_TRANSACTION)
    assert project.run("python3", "main.py").splitlines() == [
        "FAILED invalid_step []",
        "FINISHED None ['insert', 'rest']",
    ]


def test_an_executor_that_is_too_old_is_named(project):
    call = {**first_call("counted", "a"), "params": {}, "waits": False}
    options = {"cwd": project.directory, "env": project.environment, "stdin": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-m", "baton_tasks", "durable"], stdout=subprocess.PIPE, **options
    ) as worker:
        print(json.dumps({"jsonrpc": "2.0", "id": 7, "method": "call", "params": call}), file=worker.stdin, flush=True)
        error = next(json.loads(line)["error"] for line in worker.stdout if '"error"' in line)
    assert "too old" in error["message"] and (error["data"]["type"], error["data"]["permanent"]) == (
        "invalid_step",
        False,
    )


def test_the_example_of_a_refund(project):
    shutil.copytree(REPOSITORY / "examples/python", project.directory, dirs_exist_ok=True)
    project.dev("refunds:app")
    assert project.run("python3", "refunds.py").splitlines() == ["1990 cents, approved by ada", "withdrawn"]
    assert "3 passed" in project.run("pytest", "test_refunds.py")
