"""What type checkers make of programs that use the libraries. Each line that ends in `wrong` must be caught."""

import re
import sys

import pytest
from support import REPOSITORY

PYTHON = """
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing_extensions import assert_type
from baton_tasks import AsyncContext, Baton, Context, Event, FailedTask, Handle, Message, TaskFailed, Timer

app = Baton("shop")
due, ping = Message("due", date), Message("ping")

@app.task(max_retries=5, retry_on=(ConnectionError,))
async def fetch(url: str) -> bytes: raise NotImplementedError

@app.task
def report(ctx: Context, month: date) -> Decimal: raise NotImplementedError

@app.task(cron="@daily")
def nightly() -> None: ...

@app.task
def loose(a, b): ...

@app.task
def anything(first: object, count: int) -> str: raise NotImplementedError

@app.task(priority=1)
async def later(first: object, count: int) -> str: raise NotImplementedError

def price(item: str, count: int = 1) -> Decimal: raise NotImplementedError

async def stock(item: str) -> int: raise NotImplementedError

@app.task(max_retries=3)
async def checkout(ctx: AsyncContext, order: int) -> str:
    assert_type(await ctx.step("a", price, "tea", count=2), Decimal)
    assert_type(await ctx.step("a", stock, "tea"), int)
    assert_type(await ctx.step("a", fetch, "a"), bytes)
    assert_type(await ctx.receive("a", timeout="3d", type=date), date)
    assert_type(await ctx.call("a", report.prepare(date.today())), Decimal)
    assert_type(await ctx.gather("a", [fetch.prepare("a")], concurrency=2), list[bytes])
    await ctx.step("a", price, 5)  # wrong
    await ctx.step("a", price, "tea", cont=2)  # wrong
    await ctx.step("a", stock)  # wrong
    await ctx.call("a", fetch)  # wrong
    ctx.sleep("a", "1h")  # wrong
    assert_type(await ctx.receive(due, timeout="1h"), date)
    assert_type(await ctx.using(max_retries=5, timeout="30s", retry_on=OSError).step("a", price, "tea"), Decimal)
    assert_type(await ctx.gather("a", [fetch.prepare("a")], return_exceptions=True), list[bytes | TaskFailed])
    assert_type((await ctx.first("a", due=due, late=Timer("1h"), got=fetch.prepare("a"))).name, str)
    assert_type(ctx.patched("v2"), bool)
    await ctx.using(max_retries=5).step("a", price, 5)  # wrong
    ctx.using(priority=1)  # wrong
    await ctx.first("a", late="1h")  # wrong
    if order:
        await ctx.continue_as_new(fetch.prepare("a"))
    if order > 1:
        return await ctx.continue_as_new(fetch.prepare("a"))
    return ""

@app.task
def refund(ctx: Context, order: int) -> None:
    assert_type(ctx.step("a", price, "tea"), Decimal)
    assert_type(ctx.step("a", stock, item="tea"), int)
    assert_type(ctx.gather("a", [checkout.prepare(order)]), list[str])
    ctx.step("a", stock, 5)  # wrong
    ctx.sleep("a", None)  # wrong
    checkout.enqueue("seven")  # wrong

paid = Event("paid", Decimal)

@app.task(on=paid)
def thank(amount: Decimal) -> str: raise NotImplementedError

@app.task(on=paid)  # wrong
def misread(amount: date) -> None: ...

@app.task(on=paid)
async def book(ctx: AsyncContext, amount: Decimal) -> None:
    assert_type(await ctx.receive(paid.key(7), timeout="1d"), Decimal)
    await ctx.receive(paid.key(None))  # wrong

@app.batch(size=5, wait="1s")
async def embed(texts: list[str]) -> list[float | Exception]: raise NotImplementedError

@app.batch(size=5)
def store(ctx: Context, days: list[date]) -> None: ...

@app.batch(size=5)  # wrong
def single(text: str) -> str: raise NotImplementedError

@app.on_failure
def alert(failed: FailedTask) -> None: ...

@app.on_failure  # wrong
def misalert(failed: str) -> None: ...

@app.declare(max_retries=1)
def scale(width: int) -> str: raise NotImplementedError

@scale.implement
async def do_scale(ctx: AsyncContext, width: int) -> str: raise NotImplementedError

@scale.implement  # wrong
def misscale(width: str) -> str: raise NotImplementedError

def patterns() -> None:
    app.publish(paid, Decimal(5), key=7)
    app.publish(paid, "five")  # wrong
    app.publish("paid", Decimal(5))  # wrong
    assert_type(thank.enqueue(Decimal(5)).result(), str)
    assert_type(embed.using(batch={"key": "a"}).enqueue("text").result(), float)
    assert_type(store.enqueue(date.today()).result(), None)
    embed.enqueue(["text"])  # wrong
    store.enqueue("today")  # wrong
    assert_type(scale.using(order_key="a").enqueue(5).result(), str)
    scale.enqueue("5")  # wrong
    assert_type(scale.enqueue(5).get()["retries"], int)
    assert_type(app.schedules.put("a", scale.prepare(5), cron="@daily")["paused"], bool)
    app.schedules.put("a", scale, cron="@daily")  # wrong
    app.list(status="BROKEN")  # wrong

async def main() -> None:
    assert_type(anything.using(delay=None).enqueue(1, 2).result(), str)
    assert_type(later.enqueue(first=1, count=2).result(), str)
    anything.enqueue(1, "two")  # wrong
    later.enqueue(1)  # wrong
    assert_type(fetch.enqueue("a"), Handle[bytes])
    assert_type(await (await fetch.using(delay="5m").aenqueue(url="a")).aresult(), bytes)
    assert_type(await fetch("a"), bytes)
    assert_type(report(date.today()), Decimal)
    assert_type(app.enqueue_all(report.prepare(date.today()) for _ in "ab")[0].result(), Decimal)
    assert_type(nightly.handle("id").result(), None)
    loose.enqueue(1, 2)
    handle = fetch.using(linger="1m", cleanup=30).enqueue("a")
    handle.send(due, date.today())
    handle.send(ping)
    handle.send("any", 5)
    handle.send(due, "today")  # wrong
    handle.send(due)  # wrong
    await handle.asend(due, 5)  # wrong
    app.testing(clock="fast")  # wrong
    fetch.enqueue(1)  # wrong
    fetch.using(priority=3).enqueue()  # wrong
    fetch.using(priorty=3)  # wrong
    report.prepare(month="May")  # wrong
    report.enqueue(date.today()).result().upper()  # wrong
    nightly.enqueue(1)  # wrong
    app.task(expires="1h", debounce={"key": "a", "period": 5, "max_wait": "1m"}, failure_retention="30d")
    fetch.using(expires=datetime.now(), rate_key="a", rate_limit={"count": 5, "per": timedelta(seconds=1)})
    fetch.using(debounce={"key": "a", "period": "5s"})
    fetch.using(debounce={"key": "a"})  # wrong
    fetch.using(debounce={"key": "a", "period": 5, "maxWait": 9})  # wrong
    fetch.using(debounce="5s")  # wrong
    fetch.using(rate_limit="10/s")  # wrong
    fetch.using(rate_limit={"count": 0.5, "per": 1})  # wrong
    fetch.using(rate_key=7)  # wrong
    fetch.using(expires=[1])  # wrong
    fetch.using(failure_retention=datetime.now())  # wrong
"""

TYPESCRIPT = """
import { Baton, event, type Handle } from "baton-tasks";
import { z } from "zod";

const app = new Baton("shop");
const schema = z.object({ width: z.number(), at: z.iso.datetime().transform((text) => new Date(text)) });
const resize = app.task("resize", { maxRetries: 5, schema }, async (input) => ({ path: "a", at: input.at }));
const add = app.task("add", ({ a }: { a: number }, ctx) => a + ctx.retries);
const count = app.task("count", () => 5n);
const nightly = app.task("nightly", { cron: "@daily" }, () => {});

const [paid, sized] = [event<{ cents: number }>("paid"), event("sized", schema)];
const thank = app.task("thank", { on: paid }, async (payment, ctx) =>
    payment.cents + (await ctx.receive(paid.key(1))).cents);
app.task("dated", { on: sized }, (input) => input.at.getTime());
app.task("misread", { on: paid }, (payment: { euros: number }) => payment.euros); // wrong
app.task("unknown", { on: paid }, (payment) => payment.euros); // wrong
const embed = app.batch("embed", { size: 5 }, async (texts: string[]) =>
    texts.map((text) => text.length || new Error()));
const store = app.batch("store", { size: 5, wait: "1s", schema }, (rows) => void rows[0]?.at.getTime());
app.batch("single", { size: 5 }, (texts: string[]) => texts.length); // wrong
app.onFailure((failed) => failed.error.type.length);
app.onFailure((failed) => failed.name); // wrong
const scale = app.declare<{ width: number }, string>("scale");
scale.implement(async ({ width }) => width.toFixed());
scale.implement(({ width }) => width); // wrong

export async function patterns() {
  await app.publish(paid, { cents: 5 }, { key: 7 });
  await app.publish(paid, { cents: "5" }); // wrong
  await app.publish(paid); // wrong
  await app.publish(sized, { width: 1, at: new Date() }); // wrong
  const results: [number, number, null, string] = [
    await (await thank.enqueue({ cents: 5 })).result(),
    await (await embed.enqueue("a", { batch: { key: "a" } })).result(),
    await (await store.enqueue({ width: 1, at: "" })).result(), await (await scale.enqueue({ width: 1 })).result()];
  await embed.enqueue(["a"]); // wrong
  await scale.enqueue({ width: "1" }, { orderKey: "a" }); // wrong
  await app.schedules.put("a", scale, { cron: "@daily" }); // wrong
  app.testing().stub(scale, ({ width }) => width.toFixed());
  app.testing().stub(scale, () => 5); // wrong
}

export async function main() {
  const handle: Handle<{ path: string; at: string }> = await resize.enqueue({ width: 64, at: "" }, { delay: "5m" });
  const [sum] = await app.enqueueAll([add.prepare({ a: 1 })]);
  const results: [number | undefined, null, number] = [
    await sum?.result(), await (await nightly.enqueue()).result(), await add({ a: 1 })];
  using test = app.testing();
  await resize.enqueue({ width: "64", at: "" }); // wrong
  await add.enqueue(); // wrong
  await add.enqueue({ a: 1 }, { dely: 1 }); // wrong
  (await (await count.enqueue()).result()) * 2n; // wrong
  (await handle.result()).at.getTime(); // wrong
  app.task("a", { expires: "1h", debounce: { key: "a", period: 5, maxWait: "1m" }, failureRetention: "30d" }, () => 1);
  add.using({ expires: new Date(), rateKey: "a", rateLimit: { count: 5, per: "1s" } });
  add.using({ debounce: { key: "a" } }); // wrong
  add.using({ debounce: { key: "a", period: 5, max_wait: 9 } }); // wrong
  add.using({ rateLimit: { max: 5, duration: 1000 } }); // wrong
  add.using({ rateKey: 7 }); // wrong
  add.using({ expires: true }); // wrong
  add.using({ failureRetention: new Date() }); // wrong
  (await handle.logs())[0]?.level === "warn"; // wrong
}
"""


def wrong_lines(source):
    return {number for number, line in enumerate(source.splitlines(), 1) if line.endswith("wrong")}


@pytest.mark.parametrize("checker", [["mypy"], ["pyright", "--pythonpath", sys.executable]], ids=["mypy", "pyright"])
def test_python_checkers_catch_a_wrong_argument_and_know_the_result(project, checker):
    project.write("shop.py", PYTHON)
    said = project.run(*checker, "shop.py", code=1)
    assert set(map(int, re.findall(r"shop\.py:(\d+)\S* (?:- )?error", said))) == wrong_lines(PYTHON)


@pytest.mark.parametrize("file", ["shop.mts", "shop.cts"])
def test_tsc_catches_a_wrong_input_and_knows_the_result(project, file):
    project.write(file, TYPESCRIPT)
    types = ["--types", "node", "--typeRoots", REPOSITORY / "sdk/typescript/node_modules/@types"]
    said = project.run("tsc", "--noEmit", "--strict", "--module", "nodenext", *types, file, code=2)
    assert set(re.findall(r"(\S+)\((\d+),\d+\): error", said)) == {
        (file, str(line)) for line in wrong_lines(TYPESCRIPT)
    }
