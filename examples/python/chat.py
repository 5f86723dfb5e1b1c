"""A chat with an agent that survives a crash, on FastAPI and Pydantic AI.

Leave `baton dev chat:app` running, run `uvicorn chat:web`, and open the address that it prints. It needs no key. For a
real model, give the worker a name such as `CHAT_MODEL=openai:gpt-5`.
"""

import asyncio
import json
import os
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated, Literal

from fastapi import Body, FastAPI, Header
from fastapi.responses import FileResponse, StreamingResponse
from pydantic_ai import Agent, RunContext
from pydantic_ai.messages import ModelMessage
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls, FunctionModel

from baton_tasks import AsyncContext, Baton, Message, Timer
from baton_tasks.pydantic_ai import BatonDurability

app = Baton("chat")


async def scripted(messages: list[ModelMessage], _: AgentInfo) -> AsyncIterator[str | DeltaToolCalls]:
    """Stands in for a model: it asks for the tool, and then says what came of it."""
    print(f"the model is given {len(messages)} messages", flush=True)
    if len(messages) == 1:
        yield {0: DeltaToolCall("refund", '{"order": 7}', tool_call_id="1")}
        return
    outcome = getattr(messages[-1].parts[0], "content", "")
    for word in f"Well, {outcome}. Thank you for waiting, and do write again if there is more to do.".split():
        yield f"{word} "
        await asyncio.sleep(0.2)


model = os.environ.get("CHAT_MODEL") or FunctionModel(stream_function=scripted)
agent = Agent(model, name="support", deps_type=AsyncContext, capabilities=[BatonDurability()])


# A tool that waits cannot be a step.
@agent.tool(metadata={"baton": False})
async def refund(run: RunContext[AsyncContext], order: int) -> str:
    """Refunds an order, if a person approves."""
    await run.deps.set_state(f"Refund order {order}?")
    won = await run.deps.first("gate", approved=Message("approve"), cancelled=Message("cancel"), late=Timer("1h"))
    await run.deps.set_state(None)
    return f"the refund is {won.name}"


@app.task(max_retries=3, retry_delay="1s")
async def answer(ctx: AsyncContext, question: str) -> str:
    return (await agent.run(question, deps=ctx)).output


web = FastAPI()


@web.get("/")
def page() -> FileResponse:
    return FileResponse(Path(__file__).with_suffix(".html"))


@web.post("/chats")
async def ask(question: Annotated[str, Body(embed=True)]) -> str:
    return (await answer.aenqueue(question)).id


@web.post("/chats/{id}/{decision}")
async def decide(id: str, decision: Literal["approve", "cancel"]) -> None:
    await answer.handle(id).asend(decision)


@web.get("/chats/{id}")
def follow(id: str, last_event_id: Annotated[int | None, Header()] = None) -> StreamingResponse:
    async def events() -> AsyncIterator[str]:
        async for entry in answer.handle(id).astream(after=last_event_id):
            data = json.dumps({"kind": entry.kind, "source": entry.source, "value": entry.value})
            yield f"id: {entry.id}\ndata: {data}\n\n"

    return StreamingResponse(events(), media_type="text/event-stream")
