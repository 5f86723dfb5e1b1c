// Durable functions under `app.testing()`, which needs no server.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { setTimeout as sleep, setImmediate as turn } from "node:timers/promises";
import { Baton, Cancelled, message, Refused, Suspended, TaskFailed, TimeoutError, timer } from "baton-tasks";
import { z } from "zod";
import { Call } from "../dist/worker/call.js";
import { begin } from "./flow.mjs";

test("each step runs once, however often the function is called", async () => {
  const ran = [];
  const { run, handle, task, names } = await begin(async ({ step, sleep, receive, call, gather }, double) => {
    ran.push("call");
    const charge = await step("charge", () => ran.push("charge") && { at: new Date(0), cents: 5n, big: 2n ** 60n });
    assert.deepEqual(charge, { at: "1970-01-01T00:00:00.000Z", cents: 5, big: 2n ** 60n });
    assert.equal(await sleep("cool-off", "30d"), undefined);
    const { n } = await receive("approval", { timeout: "3d" });
    const all = await gather("all", [double.prepare(n), double.prepare(1), double.prepare(0)], { concurrency: 2 });
    return [all, await gather("none", []), await call("one", double.prepare(all[0]))];
  });
  await run.run();
  assert.deepEqual(
    [task.status, task.waitingFor, names()],
    ["WAITING", "the message `approval`", ["charge", "cool-off"]],
  );
  await assert.rejects(handle.result(), TimeoutError);
  await handle.send("approval", { n: 3 });
  assert.deepEqual(await handle.result(), [[6, 2, 0], [], 12]);
  assert.deepEqual(ran, ["call", "charge", "call", "call", "call", "call"]);
  assert.deepEqual([task.steps.one, (await handle.steps()).at(-1).result], [12, 12]);
});

test("names count on and never collide, and each step has a key of its own", async () => {
  const { handle, names } = await begin(async (ctx) => {
    await ctx.step("poll", () => Promise.reject(new Error())).catch(() => {});
    const key = () => turn().then(() => ({ ...ctx }).idempotencyKey.slice(ctx.taskId.length));
    const keys = ["poll#2", "poll", "poll#3", "é (it's)~"].map((name) => ctx.step(name, key));
    return [await key(), ...(await Promise.all(keys))];
  });
  const keys = ["-0", "-0-poll%232", "-0-poll%233", "-0-poll%233%232", "-0-%C3%A9%20%28it%27s%29~"];
  assert.deepEqual(await handle.result(), keys);
  assert.deepEqual(names(), ["poll", "poll#2", "poll#3", "poll#3#2", "é (it's)~"]);
});

test("what cannot work fails for good, and says why", async () => {
  const never = () => assert.fail("it ran");
  const long = "x".repeat(255);
  for (const [handler, why] of [
    [(ctx) => ctx.step("", never), /cannot be empty/],
    [(ctx) => ctx.step(7, never), /must be text/],
    [(ctx) => ctx.step("a\n", never), /control characters/],
    [(ctx) => ctx.sleep("é".repeat(128), 1), /255 bytes/],
    [(ctx) => ctx.step(long, () => {}).then(() => ctx.step(long, never)), /255 bytes/],
    [(ctx) => ctx.step("a", Promise.resolve()), /needs a function/],
    [(ctx) => ctx.step("a", () => new Map()), /the step `a` returned cannot be stored/],
    [(ctx) => ctx.step("a", () => "x".repeat(5 << 20)), /the step `a` is larger/],
    [(ctx) => ctx.step("a", () => ctx.step("b", never)), /`b` is inside the step `a`/],
    [(ctx) => ctx.step("a", () => turn().then(() => ctx.sleep("b", 1))), /`b` is inside the step `a`/],
    [(ctx, double) => ctx.step("a", () => ctx.spawn(double.prepare(1))), /spawned inside the step `a`/],
    [(ctx) => ctx.sleep("a", new Date("soon")), /`a` is not valid: expected seconds/],
    [(ctx) => ctx.sleep("a", "soon"), /not a duration/],
    [(ctx) => ctx.receive("a", { timeOut: 1 }), /unknown option `timeOut`/],
    [(ctx, double) => ctx.call("a", double), /task.prepare/],
    [(ctx, double) => ctx.call("a", double.prepare(1, { connection: {} })), /no `connection`/],
    [(ctx) => ctx.step("a", { retries: 1 }, never), /the step `a` is not valid: unknown option `retries`/],
    [(ctx) => ctx.step("a", { retryOn: [() => true] }, never), /error classes/],
    [(ctx) => ctx.step("a", { timeout: "soon" }, never), /`soon` is not a duration/],
    [(ctx) => ctx.step(long, { maxRetries: 1 }, never), /255 bytes/],
    [(ctx) => ctx.step("a (hidden)", never), /a form that Baton keeps/],
    [(ctx) => ctx.first("a", { late: "1h" }), /its side `late` must be/],
    [(ctx) => ctx.first("a", [timer(1)]), /its sides by name/],
    [(ctx) => ctx.step("a", () => ctx.patched("b")), /inside the step `a`/],
    [(ctx, double) => ctx.step("a", () => ctx.continueAsNew(double.prepare(1))), /inside the step `a`/],
    [(ctx, double) => ctx.continueAsNew(double), /task.prepare/],
    [(ctx) => ctx.gather("a", [], { concurrency: 0 }), /at least 1/],
    [(ctx, double) => ctx.gather("a", Array(5).fill(double.prepare("x".repeat(1 << 20)))), /4 MiB in all/],
    [(ctx, double) => ctx.gather("a", Array(ctx.attempt).fill(double.prepare(1))), /`a` does not fit.* now 2/],
  ]) {
    const { run, task } = await begin(handler, { maxRetries: 3 });
    await run.run();
    assert.deepEqual([task.status, task.retries], ["FAILED", 0], String(handler));
    assert.match(task.error.message, why);
  }
});

test("the 10,001st step does not run", async () => {
  let ran = 0;
  const { handle, names } = await begin(async (ctx) => {
    for (let count = 1; ; count++) {
      await ctx.step("poll", () => ++ran);
      if (count === 9_000) await ctx.sleep("rest", 1);
    }
  });
  await assert.rejects(handle.result(), { type: "too_many_steps" });
  assert.deepEqual([names().length, names().at(-1), ran], [10_000, "poll#9999", 9_999]);
});

test("messages are kept in order, count once for a key, and pass through their schema", async () => {
  const schema = z.coerce.date().refine(() => sleep(5, true));
  const { handle, names } = await begin(async (ctx) => {
    const dates = [await ctx.receive("at", { schema }), await ctx.receive("at", { schema })];
    assert.deepEqual(dates, [new Date(1), new Date(2)]);
    await ctx.receive("other", { schema });
  });
  await handle.send("other", "soon");
  for (const n of [1, 1, 2]) await handle.send("at", new Date(n), { idempotencyKey: `key ${n}` });
  await assert.rejects(handle.result(), { type: "invalid_message", message: /the step `other` does not fit/ });
  assert.deepEqual(names(), ["at", "at#2", "other"]);
  await handle.send("at", 1, { idempotencyKey: "key 1" });
  await assert.rejects(handle.send("at", 1), Refused);
  await assert.rejects(handle.send("", 1), /cannot be empty/);
  await assert.rejects(handle.send("at", 1, { idempotencyKey: "é" }), /printable ASCII/);
});

test("a timeout passes when the test says so, and is not retried", async () => {
  const { run, task, handle } = await begin(
    async (ctx) => {
      await ctx.receive("approval", { timeout: "1d" }).catch((error) => {
        if (!(error instanceof TimeoutError)) throw error;
      });
      await ctx.receive("approval", { timeout: "1d" });
    },
    { maxRetries: 3 },
  );
  await run.advance("23h");
  assert.deepEqual([task.status, task.steps], ["WAITING", {}]);
  await run.advance("24h");
  assert.deepEqual([task.status, (await handle.steps()).map((step) => step.error.type)], ["WAITING", ["timeout"]]);
  await run.advance(3_600);
  assert.deepEqual([task.status, task.error.type, task.retries], ["FAILED", "timeout", 0]);
});

test("a subtask that fails throws TaskFailed, and one whose parent is cancelled is cancelled", async () => {
  let caught;
  const failing = await begin(
    (ctx, double) =>
      ctx.gather("all", [double.prepare(1), double.prepare(-1)]).catch((error) => {
        caught = error;
        throw error;
      }),
    { maxRetries: 3 },
  );
  await assert.rejects(failing.handle.result(), { type: "subtask_failed" });
  assert.ok(caught instanceof TaskFailed);
  assert.deepEqual([caught.type, caught.task.id, failing.task.retries], ["RangeError", failing.run.enqueued[2].id, 0]);

  const { run, handle } = await begin((ctx, double) => ctx.call("one", double.prepare(1, { appName: "other" })));
  await run.run();
  await handle.cancel();
  assert.equal(run.enqueued[1].status, "CANCELLED");
});

test("retries count from the last step", async () => {
  const seen = [];
  const flaky = (ctx) => () => seen.push(`${ctx.retries} ${ctx.lastTry}`) % 2 && Promise.reject(new Error("busy"));
  const { handle } = await begin(
    async (ctx) => {
      for (const name of "abc") await ctx.step(name, flaky(ctx));
    },
    { maxRetries: 1 },
  );
  await handle.result();
  assert.deepEqual(seen, Array(3).fill(["0 false", "1 true"]).flat());
});

test("with the restart policy FIRST, a retry begins with no steps", async () => {
  let ran = 0;
  const handler = (ctx) => ctx.step("a", () => ++ran).then(() => Promise.reject(new Error()));
  const { handle } = await begin(handler, { maxRetries: 2, restartPolicy: "FIRST" });
  await assert.rejects(handle.result(), TaskFailed);
  assert.equal(ran, 3);
});

for (const order of ["first", "last"]) {
  test(`a wait that is ${order} lets the steps beside it end`, async () => {
    const seen = [];
    const { run, task, names } = await begin(async (ctx) => {
      const branches = [
        () => Promise.all([ctx.receive("go"), ctx.receive("too")]),
        () => ctx.step("a", () => sleep(10)).then(() => ctx.step("b", () => sleep(10).then(() => seen.push("b")))),
      ];
      try {
        await Promise.all((order === "first" ? branches : branches.reverse()).map((branch) => branch()));
      } finally {
        seen.push("finally");
      }
    });
    await run.run();
    assert.deepEqual(
      [task.waitingFor, names(), seen],
      ["the message `go`, the message `too`", ["a", "b"], ["b", "finally"]],
    );
  });
}

test("a race has the same winner in a replay", async () => {
  const winners = [];
  const { handle } = await begin(async (ctx) => {
    const quick = async () => [await ctx.step("quick", () => 1), await ctx.step("quick", () => 2)];
    const wait = ctx.sleep("wait", 1);
    winners.push(await Promise.race([wait, ctx.step("slow", () => sleep(10, "slow")), quick()]));
    await wait;
  });
  await handle.result();
  assert.deepEqual(winners, Array(2).fill([1, 2]));
});

test("a handler that swallows the signal records nothing more, and still waits", async () => {
  for (const after of [() => "done", () => Promise.reject(new Error("else")), (ctx) => ctx.step("late", () => {})]) {
    const suspended = [];
    const { run, task, names } = await begin(async (ctx) => {
      const outcomes = await Promise.allSettled([ctx.receive("go"), ctx.sleep("nap", 1)]);
      suspended.push(...outcomes.map(({ reason }) => reason instanceof Suspended));
      return after(ctx);
    });
    await run.run();
    assert.deepEqual(
      [task.status, task.waitingFor, names(), suspended],
      ["WAITING", "the message `go`, the end of `nap`", [], [true, true]],
    );
  }
  const { handle, run, task } = await begin(async (ctx) => {
    for (;;) {
      try {
        return await ctx.receive("go");
      } catch {}
    }
  });
  await run.run();
  assert.equal(task.waitingFor, "the message `go`");
  await handle.send("go", 7);
  assert.equal(await handle.result(), 7);
});

test("a wait that is not awaited is no unhandled rejection", async () => {
  const { run, handle } = await begin(async (ctx) => {
    const late = ctx.receive("late", { timeout: 1 });
    const derived = (async () => ctx.sleep("derived", 1))();
    await ctx.sleep("nap", 1);
    await derived;
    await turn();
    ctx.sleep("never", 1).then(assert.fail);
    return late.catch((error) => error.name);
  });
  await run.advance(1);
  assert.equal(await handle.result(), "TimeoutError");
});

test("a handler that ends first has no wait, and its running steps are recorded", async () => {
  const { handle, names } = await begin(
    async (ctx) => {
      const slow = (name) => ctx.step(name, () => sleep(10));
      if (ctx.attempt === 1) {
        const branch = slow("beside").then(() => slow("after"));
        await Promise.all([ctx.receive("go"), branch, ctx.step("bad", () => Promise.reject(new Error()))]);
      }
      slow("forgotten");
      return ctx.attempt;
    },
    { maxRetries: 1 },
  );
  assert.deepEqual([await handle.result(), names()], [2, ["beside", "forgotten"]]);
});

test("a function that is called in place shares its caller's steps, and with no task its steps just run", async () => {
  const app = new Baton("shop");
  const date = app.task("date", (_, ctx) => ctx.step("date", () => new Date(0)));
  const nap = app.task("nap", (_, ctx) => ctx.sleep("nap", -1));
  assert.equal(await date(), "1970-01-01T00:00:00.000Z");
  await assert.rejects(nap(), /app.testing\(\)/);
  const { handle, names } = await begin(async () => [await date(), await nap(), await date()]);
  await handle.result();
  assert.deepEqual(names(), ["date", "nap", "date#2"]);
});

test("sleeps end in order on the test's clock", async () => {
  const order = [];
  const app = new Baton("shop");
  const run = app.testing();
  const nap = app.task("nap", async ([label, time], ctx) => {
    await ctx.sleep("nap", label === "date" ? new Date(time) : time);
    order.push(label);
  });
  const naps = Object.entries({ date: "2100-01-01", day: "1d", minute: 60, past: "-5m" });
  await app.enqueueAll(naps.map((each) => nap.prepare(each)));
  await run.run();
  assert.deepEqual(order, ["past", "minute", "day", "date"]);
});

test("a reply that overtakes its cancel stops the function as the cancel would", async () => {
  const [ran, thrown] = [[], []];
  async function handler(_, ctx) {
    for (const name of ["a", "b"]) await ctx.step(name, () => ran.push(name)).catch((error) => thrown.push(error.name));
  }
  const registry = { tasks: new Map([["flow", { handler }]]), middleware: [] };
  const refuse = (name) => turn().then(() => call.recorded({ name, error: { type: "cancelled", message: "stopped" } }));
  const send = (_, fields) => refuse(JSON.parse(`{${fields}}`).name);
  const call = new Call(registry, { method: "flow", action: "run", waits: true }, assert.fail, send);
  await call.run();
  assert.deepEqual([ran, thrown, call.context.cancelled], [["a"], ["AbortError", "AbortError"], true]);
});

test("an executor that knows only one wait at a time is told to be upgraded", async () => {
  const registry = { tasks: new Map([["flow", { handler: (_, ctx) => ctx.step("a", assert.fail) }]]), middleware: [] };
  const { message, data } = await new Call(registry, { method: "flow", action: "run" }, assert.fail, assert.fail).run();
  assert.deepEqual([data.type, data.permanent], ["invalid_step", false]);
  assert.match(message, /too old.*upgrade/);
});

test("a Date that a step has returned is a time to sleep until", async () => {
  const due = () => new Date(Date.now() + 3_600_000);
  const handler = async (ctx) => ctx.sleep("until", await ctx.step("due", due));
  const { run, task } = await begin(handler, {}, { clock: "manual" });
  await run.advance("59m");
  assert.equal(task.status, "WAITING");
  await run.advance("1m");
  assert.equal(task.status, "FINISHED");
});

test("a typed message is checked by its sender, and read by its schema", async () => {
  const due = message("due", z.object({ at: z.coerce.date() }));
  const { handle } = await begin(async (ctx) => {
    const { at } = await ctx.receive(due, { timeout: "1h" });
    const won = await ctx.first("gate", { again: due, late: timer("1h") });
    return [at.getTime(), won.name, won.value.at.getTime()];
  });
  await assert.rejects(handle.send(due, { at: "soon" }), /^TypeError: a bad message for due: at: /);
  for (const n of [1, 2]) await handle.send(due, { at: new Date(n) });
  assert.deepEqual(await handle.result(), [1, "again", 2]);
  assert.throws(() => message(""), /cannot be empty/);
});

test("a default of the input has one value, even if the handler changes its input", async () => {
  const seen = [];
  const item = z.object({ id: z.string().default(() => randomUUID()) });
  const schema = z.object({
    at: z.coerce.date().default(() => new Date()),
    items: z.array(item).default(() => [{ id: randomUUID() }]),
  });
  const { handle, names } = await begin(
    async (ctx, _, input) => {
      input.items.push("more");
      seen.push(input);
      for (const _ of "ab") await ctx.step("pause", () => sleep(3)).then(() => ctx.sleep("nap", 1));
    },
    { schema },
  );
  await handle.result();
  assert.deepEqual([seen, seen[0].items.length], [Array(3).fill(seen[0]), 2]);
  assert.deepEqual(names(), ["pause", "nap", "pause#2", "nap#2"]);
});

test("a schema whose own value cannot be recorded is refused, unless it is the same each time", async () => {
  const adding = (make) => ({ schema: z.object({}).transform(() => ({ id: make() })) });
  const nap = (ctx) => ctx.sleep("nap", 1).catch((error) => assert.ok(error));
  await assert.rejects((await begin(nap, adding(randomUUID))).handle.result(), /invalid_step.*another value each time/);
  await (
    await begin(
      nap,
      adding(() => 7),
    )
  ).handle.result();
  await (await begin(() => "no steps", adding(randomUUID))).handle.result();
});

test("a step that begins after a replay has its handler's async context", async () => {
  const local = new AsyncLocalStorage();
  const { handle } = await begin((ctx) => {
    const flaky = () => (ctx.attempt === 1 ? Promise.reject(new Error()) : local.getStore());
    return local.run("kept", () => ctx.step("a", { maxRetries: 1 }, flaky));
  });
  assert.equal(await handle.result(), "kept");
});

test("a cancelled function lets each of its branches tidy up", async () => {
  const undone = [];
  async function book(ctx, what, pause) {
    try {
      await ctx.receive(what);
    } catch (error) {
      if (!(error instanceof Cancelled)) throw error;
      if (pause) await sleep(pause).then(() => ctx.sleep("settle", 1));
      await ctx.step(`undo ${what}`, () => undone.push(what));
      throw error;
    }
  }
  const handler = (ctx) => Promise.all([book(ctx, "car"), book(ctx, "hotel", 10)]);
  const { run, handle } = await begin(handler, { cleanup: "1m" });
  await run.run();
  await handle.cancel();
  assert.deepEqual([(await handle.get()).status, (await handle.get()).done], ["CANCELLED", false]);
  await assert.rejects(handle.send("car"), Refused);
  await assert.rejects(handle.result(), { type: "cancelled" });
  assert.deepEqual(undone, ["car", "hotel"]);
});

test("a branch that outlives its handler is not given the error of a try that had a retry left", async () => {
  let [caught, fail] = [];
  const failing = () => new Promise((_, reject) => (fail = reject));
  const { handle } = await begin(async (ctx) => {
    ctx.step("flaky", { maxRetries: 1 }, failing).catch((error) => (caught = error));
    await ctx.step("quick", () => 1);
    setTimeout(() => fail(new Error("declined")), 20);
  });
  await handle.result();
  await turn();
  assert.match(caught.message, /takes no more steps/);
});
