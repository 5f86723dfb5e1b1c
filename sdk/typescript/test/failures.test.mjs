// What a handler is given when a step throws, and a step's own retries.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Failure, Permanent, TimeoutError } from "baton-tasks";
import { Call } from "../dist/worker/call.js";
import { begin } from "./flow.mjs";

class Declined extends Error {
  constructor({ code }) {
    super(`declined with ${code}`, { cause: new RangeError("over the limit") });
    this.code = code;
  }
}
class Stolen extends Declined {}
class Unlisted extends Error {
  status = 503;
  socket = new Map();
}

/** What the handler catches in the first call, which must be what it catches in a replay. */
async function caught(thrown) {
  const seen = [];
  const { app, handle } = await begin(async (ctx) => {
    await ctx.step("a", () => Promise.reject(thrown)).catch((error) => seen.push(error));
    await ctx.sleep("nap", 1);
  });
  app.errors(Declined);
  await handle.result();
  assert.deepEqual(seen, [seen[0], seen[0]]);
  return seen[1];
}

test("a built-in, a listed and one of Baton's own errors come back with their class and fields", async () => {
  for (const thrown of [
    new Error("plain"),
    new TypeError("fetch failed", { cause: Object.assign(new Error("refused"), { code: "ECONNREFUSED" }) }),
    new Declined({ code: 51 }),
    new Permanent("no", { type: "empty", details: { cents: 0 } }),
    "text",
    { status: 500 },
  ]) {
    const error = await caught(thrown);
    assert.equal(Object.getPrototypeOf(error), Object.getPrototypeOf(thrown));
    for (const field of ["message", "name", "code", "type", "details", "permanent", "status", "cause"]) {
      assert.deepEqual(error[field], thrown[field], field);
    }
  }
  assert.ok((await caught(new AggregateError([new Declined({})]))).errors[0] instanceof Declined);
  assert.equal((await caught(AbortSignal.abort().reason)).name, "AbortError");
});

test("a class that is not listed is its nearest listed one, or a Failure, in the first call too", async () => {
  assert.equal((await caught(new Stolen({ code: 43 }))).constructor, Declined);
  const error = await caught(new Unlisted("down"));
  assert.deepEqual(
    [error.constructor, error.type, error.name, error.message, error.status, error.socket],
    [Failure, "Unlisted", "Unlisted", "down", 503, undefined],
  );
});

test("a replay that no longer knows the class fails, and takes no other branch", async () => {
  const handler = (_, ctx) => ctx.step("a", assert.fail).catch(() => "another branch");
  const registry = { tasks: new Map([["flow", { handler }]]), middleware: [], errorClasses: [] };
  const { app, handle } = await begin((ctx) => ctx.step("a", () => Promise.reject(new Declined({}))).catch(() => {}));
  app.errors(Declined);
  await handle.result();
  const fields = { method: "flow", action: "run", waits: true, steps: await handle.steps() };
  const { message, data } = await new Call(registry, fields, assert.fail, assert.fail).run();
  assert.deepEqual([data.type, data.permanent], ["invalid_step", true]);
  assert.match(message, /threw a Declined/);
});

test("an error that is thrown on fails the task as the step's own would, after a replay too", async () => {
  for (const waits of [false, true]) {
    const { handle, task, names } = await begin(
      (ctx) =>
        ctx
          .step("a", () => Promise.reject(new Unlisted("down")))
          .catch(async (error) => {
            if (waits) await ctx.sleep("nap", 1);
            throw error;
          }),
      { maxRetries: 2, retryOn: [RangeError] },
    );
    await assert.rejects(handle.result(), { type: "Unlisted" });
    assert.deepEqual([task.retries, names()], [0, waits ? ["nap"] : []]);
    assert.match(task.error.details.traceback, /failures\.test\.mjs/);
  }
});

test("a step whose error is the cause of the call's runs again", async () => {
  let ran = 0;
  const { handle } = await begin(
    (ctx) =>
      ctx
        .step("a", () => ++ran > 1 || Promise.reject(new Error()))
        .catch((cause) => ctx.step("tidy", () => {}).then(() => Promise.reject(new Error("wrapped", { cause })))),
    { maxRetries: 1 },
  );
  assert.deepEqual([await handle.result(), ran], [true, 2]);
});

test("a step retries only what retryOn lists and Failure, and never Permanent", async () => {
  for (const [thrown, tries] of [
    [new Declined({}), 3],
    [new Failure("busy"), 3],
    [new TypeError(), 1],
    [new Permanent("no"), 1],
  ]) {
    let ran = 0;
    const work = () => Promise.reject(++ran && thrown);
    const { handle } = await begin((ctx) =>
      ctx.step("a", { maxRetries: 2, retryOn: [Declined] }, work).catch((error) => {
        if (error.constructor !== thrown.constructor) throw error;
      }),
    );
    await handle.result();
    assert.equal(ran, tries);
  }
});

test("the delay between tries doubles, unless the failure names one", async () => {
  const errors = [new Error(), new Error(), new Failure("busy", { retryAfter: "1h" })];
  const work = () => (errors.length ? Promise.reject(errors.shift()) : "done");
  const handler = (ctx) => ctx.step("a", { maxRetries: 5, retryDelay: 10 }, work);
  const { run, handle, names } = await begin(handler, {}, { clock: "manual" });
  for (const [index, delay] of [10, 20, 3_600].entries()) {
    await run.advance(delay - 1);
    assert.equal(names().at(-1), `a (try ${index + 1})`);
    await run.advance(1);
  }
  assert.equal(await handle.result(), "done");
});

test("a timeout aborts the signal of that try alone, and is retried", async () => {
  const signals = [];
  const { handle } = await begin(async (ctx) => {
    const work = () => sleep(60_000, null, { signal: signals[signals.push(ctx.signal) - 1] });
    const error = await ctx.step("a", { timeout: 0.01, maxRetries: 1 }, work).catch((error) => error);
    return [error instanceof TimeoutError, ctx.signal.aborted];
  });
  assert.deepEqual(await handle.result(), [true, false]);
  assert.deepEqual(
    signals.map(({ reason }) => reason instanceof TimeoutError),
    [true, true],
  );
});
