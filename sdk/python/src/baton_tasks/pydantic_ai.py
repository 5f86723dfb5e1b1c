"""Pydantic AI agents that survive a crash: `Agent(model, name=..., capabilities=[BatonDurability()])`.

Inside an async task, each model request and each tool call is a step, and the model's text goes to the task's stream.
Outside a task, the agent runs as usual.
"""

from __future__ import annotations

from collections.abc import AsyncIterable, Awaitable, Callable, Mapping
from typing import Any, Literal

from pydantic_ai import RunContext
from pydantic_ai.agent import EventStreamHandler
from pydantic_ai.durable_exec import (
    JSON_CODEC,
    BaseDurabilityCapability,
    DurabilityEngineSpec,
    DurableOperationId,
    JournalCallableOperationBackend,
    RoleBasedOperationConfig,
)
from pydantic_ai.messages import AgentStreamEvent, PartDeltaEvent, PartStartEvent, TextPart, TextPartDelta
from pydantic_ai.models import Model
from pydantic_ai.tools import AgentDepsT

from baton_tasks._errors import Cancelled, Permanent, Suspended
from baton_tasks._names import suffixed
from baton_tasks._steps.step import StepOptions
from baton_tasks._tasks.context import AsyncContext, current_context

__all__ = ["BatonDurability"]


def context_for_steps() -> AsyncContext | None:
    """None inside a step too, since steps cannot be nested."""
    context = current_context(AsyncContext)
    return None if context is None or context._step() else context


class Steps(JournalCallableOperationBackend[StepOptions]):
    async def execute(
        self,
        *,
        operation_id: DurableOperationId,
        name: str,
        body: Callable[[], Awaitable[object]],
        cache_key: tuple[object, ...],
        config: StepOptions,
    ) -> object:
        async def work() -> Any:
            return await body()

        if not (context := context_for_steps()):
            return await body()
        # The suffix only makes a long name shorter, and leaves room for those of its tries.
        return await context.using(**config).step(suffixed(name, " " * 32).rstrip(), work)


class BatonDurability(BaseDurabilityCapability[AgentDepsT]):
    """`model_step` and `tool_step` are options as `ctx.using` takes them. With `stream=False`, nothing is emitted.

    A tool's `metadata={"baton": {...}}` gives it options of its own. With `{"baton": False}` it is no step, and so can
    have steps and waits of its own, through `current_context()`.
    """

    engine_spec = DurabilityEngineSpec(
        engine_name="Baton",
        durable_unit_noun="step",
        durable_container_noun="task",
        codec=JSON_CODEC,
        serialization_failure=lambda error: Permanent(str(error), type="invalid_result"),
        unsupported_runtime_toolset_kinds=frozenset({"function", "mcp", "dynamic"}),
        tool_config_key="baton",
        cancellation_error_types=(Cancelled,),
        control_flow_error_types=(Suspended,),
    )

    def __init__(
        self,
        *,
        stream: bool = True,
        model_step: StepOptions | None = None,
        tool_step: StepOptions | None = None,
        models: Mapping[str, Model] | None = None,
        event_stream_handler: EventStreamHandler[AgentDepsT] | None = None,
        name: str | None = None,
    ) -> None:
        handler = emitting(event_stream_handler) if stream else event_stream_handler
        super().__init__(models=models, event_stream_handler=handler, name=name)
        self._model_step, self._tool_step = model_step or StepOptions(), tool_step or StepOptions()

    @property
    def in_durable_context(self) -> bool:
        return context_for_steps() is not None

    @property
    def in_durable_unit(self) -> bool:
        context = current_context(AsyncContext)
        return context is not None and context._step() is not None

    def get_durable_operation_backend(self) -> Steps:
        plain = StepOptions()
        config = RoleBasedOperationConfig(
            model=self._model_step, event=plain, capability=plain, tool=self._tool_step, resolve_tool=self._options_of
        )
        return Steps(agent_name=self.name, default_model_id=self.default_model_id, config=config)

    def _options_of(self, _: DurableOperationId, tool: Any, name: str) -> StepOptions | Literal[False]:
        own: StepOptions | Literal[False] = (tool.tool_def.metadata or {}).get("baton", {}) if tool else {}
        return False if own is False else self._tool_step | own

    async def durable_sleep(self, seconds: float) -> None:
        context = context_for_steps()
        await (context.sleep("sleep", seconds) if context else super().durable_sleep(seconds))


def emitting(handler: EventStreamHandler[Any] | None) -> EventStreamHandler[Any]:
    async def with_emits(events: AsyncIterable[AgentStreamEvent]) -> AsyncIterable[AgentStreamEvent]:
        context = current_context(AsyncContext)
        async for event in events:
            if context and (text := text_of(event)):
                await context.emit(text)
            yield event

    async def handle(run: RunContext[Any], events: AsyncIterable[AgentStreamEvent]) -> None:
        passed_on = with_emits(events)
        if handler:
            await handler(run, passed_on)
        async for _ in passed_on:
            pass

    return handle


def text_of(event: AgentStreamEvent) -> str:
    if isinstance(event, PartStartEvent) and isinstance(event.part, TextPart):
        return event.part.content
    if isinstance(event, PartDeltaEvent) and isinstance(event.delta, TextPartDelta):
        return event.delta.content_delta
    return ""
