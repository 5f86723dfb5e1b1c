"""A function that is a task, and the ways to enqueue it."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import Callable, Collection, Coroutine, Mapping
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, Protocol, TypeVar

from baton_tasks._client.handle import Handle
from baton_tasks._client.options import Options, override, to_fields, with_zones
from baton_tasks._client.outlet import Outlet
from baton_tasks._client.prepared import Prepared
from baton_tasks._errors import Refused
from baton_tasks._json import LARGEST_VALUE, encode
from baton_tasks._steps.branch import STEP
from baton_tasks._steps.family import FAMILY
from baton_tasks._tasks import tracing
from baton_tasks._tasks.context import AsyncContext, BaseContext, in_place

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from baton_tasks._tasks.signature import Signature
    from baton_tasks._values.codec import ResultCodec

Params = ParamSpec("Params")
Result = TypeVar("Result", covariant=True)


class Values(Protocol):
    """How one task's arguments and result pass through JSON."""

    def encode_arguments(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bytes: ...

    def decode_result(self, result: Any) -> Any: ...


class Enqueuer(Generic[Params, Result]):
    """A task's name and options, ready to be given arguments."""

    def __init__(
        self,
        outlet: Outlet,
        name: str,
        values: Values,
        fields: Mapping[str, Any],
        connection: object = None,
        defined: Collection[str] = (),
    ) -> None:
        self.name, self._defined = name, defined
        self._outlet, self._values, self._fields, self._connection = outlet, values, fields, connection
        # All of the task's JSON but its params, id and trace context, which differ each time.
        given = with_zones(fields).items()
        shared = {key: value for key, value in given if key not in ("id", "traceparent") and value is not None}
        # Workers that are away only delay a task. One that has a type takes this from there.
        self._when_stored = b"" if shared.keys() & {"queue_timeout", "type"} else b',"queue_timeout":"never"'
        self._start = (
            f'{encode(shared)[:-1]},"commands":[{{"method":{encode(name)},"templates":false,"params":'.encode()
        )

    def using(self, *, connection: object = None, **options: Unpack[Options]) -> Enqueuer[Params, Result]:
        """The same task with other options. With `connection`, it is enqueued in that connection's transaction."""
        newer = to_fields(options, Options.__optional_keys__)
        if newer.get("batch") and self._defined and "batch" not in self._defined:
            raise TypeError(f"{self.name} takes one task at a time; define it with `@app.batch` to give it batches")
        fields = override(self._fields, newer, self._defined)
        connection = self._connection if connection is None else connection
        return Enqueuer(self._outlet, self.name, self._values, fields, connection, self._defined)

    def prepare(self, /, *args: Params.args, **kwargs: Params.kwargs) -> Prepared[Result]:
        """Checks the arguments, and enqueues nothing yet. It is for `app.enqueue_all`, subtasks and `on_success`."""
        text = b"%s%s}]" % (self._start, self._values.encode_arguments(args, kwargs))
        if len(text) > LARGEST_VALUE:
            raise Refused(413, f"{self.name}: the task is larger than the limit of 4 MiB")
        if traceparent := self._fields.get("traceparent") or tracing.traceparent():
            text += b',"traceparent":%s' % encode(traceparent).encode()
        id = self._fields.get("id")
        id, decode = None if id is None else str(id), self._values.decode_result
        return Prepared(text, id, self._connection, self.handle, decode, self._when_stored)

    def enqueue(self, /, *args: Params.args, **kwargs: Params.kwargs) -> Handle[Result]:
        """Returns once the task is stored."""
        return self.handle(self._outlet.store([self.prepare(*args, **kwargs).row()])[0])

    async def aenqueue(self, /, *args: Params.args, **kwargs: Params.kwargs) -> Handle[Result]:
        return self.handle((await self._outlet.astore([self.prepare(*args, **kwargs).row()]))[0])

    def handle(self, id: str) -> Handle[Result]:
        """For a task that was enqueued earlier, by any process."""
        return Handle(str(id), self._outlet.backend, self._values.decode_result)


def given_names(fields: Mapping[str, Any]) -> list[str]:
    return [name for name, value in fields.items() if value is not None]


class Definition(Enqueuer[Params, Result]):
    """What `@app.task` makes. A worker runs `function`."""

    def __init__(
        self,
        outlet: Outlet,
        name: str,
        function: Callable[..., Any],
        signature: Signature,
        fields: Mapping[str, Any],
        retry_on: tuple[type[BaseException], ...] | None,
        values: Values | None = None,
    ) -> None:
        functools.update_wrapper(self, function, updated=())  # type: ignore[arg-type]
        super().__init__(outlet, name, values or signature, fields, defined=given_names(fields))
        self.function, self.signature, self.retry_on = function, signature, retry_on

    def _call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if (kind := self.signature.context_class) and not self.signature.optional_context:
            if not (args and isinstance(args[0], BaseContext)):
                args = (in_place(self.name), *args)
            args = (args[0]._as(kind), *args[1:])
        return self.function(*args, **kwargs)

    def _result_codec(self) -> ResultCodec:
        """For when it is the function of a step."""
        return self.signature.codec.result

    def __reduce__(self) -> str:
        """By name, as a function is, so that a process pool can be given one."""
        return self.function.__qualname__

    def __repr__(self) -> str:
        return f"<task {self.name}>"


class TaskFunction(Definition[Params, Result]):
    """A plain function that is a task. Calling it calls the function, in place."""

    def __call__(self, /, *args: Params.args, **kwargs: Params.kwargs) -> Result:
        result: Result = self._call(args, kwargs)
        return result


class AsyncTaskFunction(Definition[Params, Result]):
    """An async function that is a task. Calling it calls the function, in place."""

    _is_async = True

    def __call__(self, /, *args: Params.args, **kwargs: Params.kwargs) -> Coroutine[Any, Any, Result]:
        result: Coroutine[Any, Any, Result] = self._call(args, kwargs)
        if self.signature.context_class is AsyncContext and not follow_branches() and FAMILY.get():
            return followed(result)
        return result


def follow_branches() -> bool:
    """For a durable function that another handler calls in place. False if no event loop is running yet."""
    if not asyncio._get_running_loop():
        return False
    if (family := FAMILY.get()) and not STEP.get():
        family.this_task()
    return True


async def followed(coroutine: Coroutine[Any, Any, Result]) -> Result:
    follow_branches()
    return await coroutine
