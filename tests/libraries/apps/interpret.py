"""Runs the programs of scenarios.yaml as an async function, or with INTERPRET=threads as a plain one."""

import asyncio
import json
import os
import time
import uuid
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel, Field

import baton_tasks
from baton_tasks import AsyncContext, Baton, Context, Permanent, TaskFailed

app = Baton("shop")
# The library of b11fe26 has no such class.
CAUGHT = (Exception, getattr(baton_tasks, "Cancelled", Exception))
WAITS = {"sleep", "receive", "call", "gather", "first"}


class Declined(Exception):
    pass


class Stamped(BaseModel):
    id: uuid.UUID = Field(default_factory=uuid.uuid4)


def kind_of(error):
    kinds = {Declined: "declined", TimeoutError: "timeout", TaskFailed: "subtask_failed"}
    known = (name for kind, name in kinds.items() if isinstance(error, kind))
    return next(known, "other" if isinstance(error, Exception) else "cancelled")


class Interpreter:
    """What does not depend on whether the function is async."""

    def __init__(self, ctx):
        self.ctx, self.file = ctx, Path(f"{ctx.task_id}.trace")
        self.is_first_call = not self.file.exists()
        self.trace(call=ctx.attempt)

    def trace(self, **line):
        with self.file.open("ab", buffering=0) as file:
            file.write(f"{json.dumps(line)}\n".encode())

    def begin(self, part):
        """Gives the tag of a step's function, and whether it is to fail."""
        tag = part.get("tag", part["step"])
        self.trace(ran=tag, key=self.ctx.idempotency_key)
        lines = self.file.read_text().split("\n")[:-1] if "fails" in part else ()
        return tag, 0 < sum(json.loads(line).get("ran") == tag for line in lines) <= part.get("fails", 0)

    def prepare(self, program, id=None):
        task = interpret if id is None else interpret.using(id=f"{self.ctx.task_id}-{id}")
        return task.prepare(program)

    def side(self, side):
        if "message" in side:
            return baton_tasks.Message(side["message"])
        return baton_tasks.Timer(side["timer"]) if "timer" in side else self.prepare(side["task"])

    def ask(self, part):
        """A step or a wait. In an async function, what it gives is to be awaited."""
        ctx = self.ctx
        if "step" in part:
            return (ctx.using(**part["options"]) if "options" in part else ctx).step(part["step"], self.work, part)
        if "sleep" in part:
            return ctx.sleep(part["sleep"], part["for"])
        if "receive" in part:
            kind = {"type": {"bool": bool, "stamped": Stamped}[part["type"]]} if "type" in part else {}
            return ctx.receive(part["receive"], timeout=part.get("timeout"), **kind)
        if "call" in part:
            return ctx.call(part["call"], self.prepare(part["task"], part.get("id")))
        if "gather" in part:
            settled = {"return_exceptions": True} if part.get("settled") else {}
            tasks = map(self.prepare, part["tasks"])
            return ctx.gather(part["gather"], tasks, concurrency=part.get("concurrency"), **settled)
        return ctx.first(part["first"], **{side["name"]: self.side(side) for side in part["sides"]})

    @contextmanager
    def tracing_errors(self, path):
        try:
            yield
        except CAUGHT as error:
            if getattr(error, "type", None) != "invalid_step":
                self.trace(saw=path, value={"error": kind_of(error)})
            raise

    def saw(self, part, path, value):
        if "gather" in part:
            value = [{"failed": each.type} if isinstance(each, TaskFailed) else each for each in value]
        elif "first" in part:
            value = [value.name, value.value]
        elif isinstance(value, Stamped):
            value = str(value.id)
        self.trace(saw=path, value=value)
        return value

    def choose(self, part):
        """The index and the program of the branch that a part stands for."""
        if "patched" in part:
            return (0, part["then"]) if self.ctx.patched(part["patched"]) else (1, part["else"])
        if "deployed" in part:
            return (0, part["deployed"]) if Path(f"{self.ctx.task_id}.deployed").exists() else (1, part["before"])
        if "continue" in part:
            self.ctx.continue_as_new(self.prepare(part["continue"]))
        raise Permanent("the program says so", type=part["fail"])

    def seconds_of(self, busy):
        return busy["busy"] / 1000 if self.is_first_call or not busy.get("once") else 0


class Coroutines(Interpreter):
    async def work(self, part):
        tag, fails = self.begin(part)
        await asyncio.sleep(part.get("ms", 0) / 1000)
        if fails:
            raise Declined(tag)
        return tag

    async def run(self, program, prefix=""):
        return [await self.part(part, f"{prefix}{index}") for index, part in enumerate(program)]

    async def part(self, part, path):
        def branch(index, program):
            return self.run(program, f"{path}.{index}.")

        if "step" in part or part.keys() & WAITS:
            with self.tracing_errors(path):
                return self.saw(part, path, await self.ask(part))
        if "all" in part:
            return await asyncio.gather(*(branch(*each) for each in enumerate(part["all"])))
        if "race" in part:
            tasks = [asyncio.create_task(branch(*each)) for each in enumerate(part["race"])]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
            return next([index, task.result()] for index, task in enumerate(tasks) if task in done)
        if "try" in part:
            try:
                return await branch(0, part["try"])
            except CAUGHT as error:
                if "catch" not in part:
                    raise
                return [kind_of(error), await branch(1, part["catch"])]
            finally:
                await branch(2, part.get("finally", []))
        if "loop" in part:
            return [await branch(turn, part["do"]) for turn in range(part["loop"])]
        if "busy" in part:
            return await asyncio.sleep(seconds) if (seconds := self.seconds_of(part)) else None
        if "limit" in part:
            with suppress(asyncio.TimeoutError):
                return await asyncio.wait_for(branch(0, part["do"]), part["limit"])
            return "late"
        return await branch(*self.choose(part))


class Threads(Interpreter):
    def work(self, part):
        tag, fails = self.begin(part)
        time.sleep(part.get("ms", 0) / 1000)
        if fails:
            raise Declined(tag)
        return tag

    def run(self, program, prefix=""):
        return [self.part(part, f"{prefix}{index}") for index, part in enumerate(program)]

    def part(self, part, path):
        def branch(index, program):
            return self.run(program, f"{path}.{index}.")

        if "step" in part or part.keys() & WAITS:
            with self.tracing_errors(path):
                return self.saw(part, path, self.ask(part))
        if "all" in part:
            pool = ThreadPoolExecutor(len(part["all"]))
            jobs = [pool.submit(branch, *each) for each in enumerate(part["all"])]
            pool.shutdown(wait=False)
            # As `asyncio.gather` does, it raises the first failure without waiting for the rest.
            done, _ = wait(jobs, return_when="FIRST_EXCEPTION")
            return [job.result() for job in jobs if job in done]
        if "race" in part:
            pool = ThreadPoolExecutor(len(part["race"]))
            jobs = [pool.submit(branch, *each) for each in enumerate(part["race"])]
            done, _ = wait(jobs, return_when=FIRST_COMPLETED)
            pool.shutdown(wait=False)
            return next([index, job.result()] for index, job in enumerate(jobs) if job in done)
        if "try" in part:
            try:
                return branch(0, part["try"])
            except CAUGHT as error:
                if "catch" not in part:
                    raise
                return [kind_of(error), branch(1, part["catch"])]
            finally:
                branch(2, part.get("finally", []))
        if "loop" in part:
            return [branch(turn, part["do"]) for turn in range(part["loop"])]
        if "busy" in part:
            return time.sleep(self.seconds_of(part))
        return branch(*self.choose(part))


if os.environ.get("INTERPRET") == "threads":

    @app.task
    def interpret(ctx: Context, program: list):
        return Threads(ctx).run(program)
else:

    @app.task
    async def interpret(ctx: AsyncContext, program: list):
        return await Coroutines(ctx).run(program)
