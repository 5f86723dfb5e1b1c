"""Runs Pydantic AI's `DurableEngineSuite` inside a worker, since its agents and its counts live in one process."""

import asyncio
import uuid

import pytest
from pydantic_ai.durable_exec import conformance

from baton_tasks import AsyncContext, Baton
from baton_tasks.pydantic_ai import BatonDurability

app = Baton("shop")
agents = {}
LAST = "the agent has answered"


@app.task
async def run_agent(ctx: AsyncContext, key: str, prompt: str) -> str:
    output = (await agents[key].run(prompt)).output
    # A retry from this step replays all of the agent's.
    await ctx.step(LAST, lambda: None)
    return output


class Engine:
    name = "Baton"

    def __init__(self, stream):
        self.stream = stream

    def durability(self):
        return BatonDurability(stream=self.stream)

    async def run(self, agent, prompt):
        key = uuid.uuid4().hex
        agents[key] = agent
        return await self.outcome(await run_agent.using(id=key).aenqueue(key, prompt))

    async def recover(self, run, *, after=None):
        handle = run_agent.handle(run.id)
        step = (await handle.asteps())[-1 if after is None else after]["name"]
        retry = await asyncio.create_subprocess_exec("baton", "retry", run.id, "--from-step", step)
        assert await retry.wait() == 0
        return await self.outcome(handle)

    async def outcome(self, handle):
        output = await handle.aresult(60)
        names = [step["name"] for step in await handle.asteps() if step["name"] != LAST]
        return conformance.EngineRun(handle.id, output, [name.removeprefix(agents[handle.id].name) for name in names])


class TestBaton(conformance.DurableEngineSuite):
    @pytest.fixture
    def anyio_backend(self):
        return "asyncio"

    @pytest.fixture
    def engine(self, request):
        # That test's model cannot stream.
        return Engine(stream="concurrent_units" not in request.node.name)


class Outcomes:
    def __init__(self):
        self.all = []

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.all.append("passed" if report.passed else f"{report.nodeid}: {report.longreprtext}")


@app.task
def suite() -> list[str]:
    outcomes = Outcomes()
    options = ["-s", "--tb=short", "--assert=plain", "-p", "no:cacheprovider", "-p", "no:faulthandler"]
    pytest.main([__file__, "--noconftest", "-c", "/dev/null", *options], [outcomes])
    return outcomes.all
