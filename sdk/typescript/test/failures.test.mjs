// What a handler is given when a step throws, and a step's own retries.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Failure, Permanent, TimeoutError } from "baton-tasks";
import { rebuild } from "../dist/steps/failures.js";
import { begin } from "./flow.mjs";

class Declined extends Error {
  constructor({ code }) {
    super(`declined with ${code}`, { cause: new RangeError("over the limit") });
    this.code = code;
  }
  isFinal() {
    return this.code === 43;
  }
}
class Stolen extends Declined {}
class Unlisted extends Error {
  status = 503;
  socket = new Map();
}

/** What the handler catches in a replay. In the first call it is the very thing that was thrown. */
async function caught(thrown) {
  const seen = [];
  const { handle } = await begin(async (ctx) => {
    await ctx.step("a", () => Promise.reject(thrown)).catch((error) => seen.push(error));
    await ctx.sleep("nap", 1);
  });
  await handle.result();
  assert.equal(seen[0], thrown);
  return seen[1];
}

test("a built-in, an application's and one of Baton's own errors come back with their class and fields", async () => {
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

test("what a record cannot hold fails the replay that reads it, and the rest of it is there", async () => {
  const request = {};
  request.itself = request;
  const error = await caught(Object.assign(new Unlisted("down"), { response: { status: 404, request } }));
  assert.deepEqual([error.constructor, error.status, error.response.status], [Unlisted, 503, 404]);
  assert.throws(() => error.socket, { type: "invalid_step", message: /`socket` of the error of the step `a`/ });
  assert.match(JSON.stringify(error), /404/);
});

test("a process in which the class was never thrown tells it by instanceof", async () => {
  const { handle } = await begin((ctx) =>
    ctx.step("a", () => Promise.reject(new Stolen({ code: 43 }))).catch(() => {}),
  );
  await handle.result();
  // With other names, it is what another process would have recorded of classes that this one has not met.
  const text = JSON.stringify((await handle.steps())[0].error)
    .replaceAll("Stolen", "Lost")
    .replaceAll("Declined", "Card");
  const fresh = () => rebuild("a", JSON.parse(text));
  class Card extends Error {
    isFinal() {
      return this.code === 43;
    }
  }
  class Lost extends Card {}
  assert.deepEqual(
    [Lost, Card, Error, Stolen, Declined, TypeError, Failure].map((kind) => fresh() instanceof kind),
    [true, true, true, false, false, false, false],
  );
  for (const kind of [Card, Lost]) {
    const error = fresh();
    assert.throws(() => error.isFinal(), { type: "invalid_step" });
    assert.ok(error instanceof kind && error.isFinal() && error instanceof Lost && error.constructor === Lost);
  }
  assert.ok(![null, 1, {}, new Error(), Object.create(null)].some((value) => value instanceof Card));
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
