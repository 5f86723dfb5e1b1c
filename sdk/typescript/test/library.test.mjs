// Definitions, values and `app.testing()`, which need no server.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";
import { context, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { Baton, Failure, Permanent, TimeoutError } from "baton-tasks";
import * as v from "valibot";
import { z } from "zod";

function testing() {
  const app = new Baton("shop");
  return [app, app.testing()];
}

const result = async (enqueued) => (await enqueued).result();
const failure = (enqueued) => result(enqueued).then(assert.fail, (failed) => failed.task);

test("import and require give the same classes", () => {
  assert.equal(createRequire(import.meta.url)("baton-tasks").Permanent, Permanent);
});

for (const [name, schema] of Object.entries({
  zod: z.object({ at: z.coerce.date() }),
  valibot: v.objectAsync({
    at: v.pipe(
      v.string(),
      v.isoTimestamp(),
      v.transform((text) => new Date(text)),
    ),
  }),
})) {
  test(`a schema of ${name} checks in the caller, and converts in the handler`, async () => {
    const [app, { enqueued }] = testing();
    const year = app.task("year", { schema }, ({ at }) => at.getUTCFullYear());
    await assert.rejects(year.enqueue({ at: "soon" }), /^TypeError: a bad input for year: at: /);
    assert.deepEqual(enqueued, []);
    assert.equal(await result(year.enqueue({ at: new Date("2030-01-02") })), 2030);
    assert.equal(await year({ at: "2031-01-02T00:00:00Z" }), 2031);
    const { error, retries } = await failure(app.remote("year").enqueue({}, { maxRetries: 3 }));
    assert.deepEqual([error.type, retries], ["invalid_params", 0]);
  });
}

test("no value is changed in silence", async () => {
  const [app] = testing();
  const same = app.task("same", (input) => input);
  const value = [2n ** 53n + 1n, -(10n ** 30n), 2 ** 53 - 1, 1e300, 0.1234567890123456, '\\"9007199254740993'];
  assert.deepEqual(await result(same.enqueue(value)), value);
  for (const [index, lost] of [Number.NaN, new Map(), new Set(), new Uint8Array(1), () => {}].entries()) {
    await assert.rejects(same.enqueue({ lost }), /`lost` is .*, which JSON cannot hold/);
    const { error, retries } = await failure(app.task(`bad${index}`, { maxRetries: 3 }, () => [lost]).enqueue());
    assert.deepEqual([error.type, retries], ["invalid_result", 0]);
  }
  await assert.rejects(same.enqueue("é".repeat(2_200_000)), /4 MiB/);
});

test("a definition that cannot work says why", () => {
  const [app] = testing();
  const fine = app.task("fine", () => {});
  assert.throws(() => app.task("fine", () => {}), /already/);
  assert.throws(() => app.task("sleep", () => {}), /Baton's own/);
  assert.throws(() => app.task("a", { attempts: 3 }, () => {}), /did you mean `maxRetries`/);
  assert.throws(() => app.task("a", { id: "x" }, () => {}), /give it to `enqueue`/);
  assert.throws(() => app.task("a", { retryOn: [() => true] }, () => {}), /error classes/);
  assert.throws(() => app.task(() => {}), /expected app.task/);
  assert.throws(() => fine.using({ max_retries: 1 }), /did you mean `maxRetries`/);
  assert.throws(() => new Baton("my.shop"), /only letters/);
});

test("retryOn makes other errors permanent", async () => {
  const [app, run] = testing();
  const errors = [new RangeError(), new TypeError(), new Failure("busy"), new Permanent("no")];
  const flaky = app.task("flaky", { maxRetries: 2, retryDelay: "1h", retryOn: [RangeError] }, (n) =>
    Promise.reject(errors[n]),
  );
  await app.enqueueAll([...errors.keys()].map((n) => flaky.prepare(n)));
  await run.run();
  assert.deepEqual(
    run.failed.map((task) => task.retries),
    [2, 0, 2, 0],
  );
});

test("a test runs everything in order with no waiting, inside lifespans and middleware", async () => {
  const [app, run] = testing();
  const order = [];
  app.lifespan(async () => order.push("up") && (() => order.push("down")));
  app.middleware(async (ctx, next) => `${ctx.method}: ${await next()}`);
  const note = app.task("note", { delay: "1h" }, (text) => order.push(text) && text);
  const begin = app.task("begin", async (_, ctx) => {
    await note.enqueue("nested", { delay: "2d" });
    ctx.spawn(note.prepare("spawned", { delay: 0 }));
  });
  const first = await note.enqueue("defined");
  await note.using({ delay: 60, dependsOn: [first] }).enqueue("dependent");
  await note.enqueue("last", { nextRun: new Date("2100-01-01") });
  await begin.enqueue(undefined, { onSuccess: note.prepare("callback", { delay: 0 }) });
  assert.deepEqual([run.enqueued.length, run.enqueued[0].options, order], [4, { app_name: "shop", delay: "1h" }, []]);
  await run.run();
  assert.deepEqual(order, ["up", "spawned", "callback", "defined", "dependent", "nested", "last", "down"]);
  assert.equal(await first.result(), "note: defined");
  await assert.rejects(result(app.remote("x", { appName: "other" }).enqueue()), TimeoutError);
});

test("the caller's trace continues in the handler", async () => {
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  const [app] = testing();
  const traced = app.task("traced", () => trace.getActiveSpan().spanContext().traceId);
  const span = { traceId: "0af7651916cd43dd8448eb211c80319c", spanId: "b7ad6b7169203331", traceFlags: 1 };
  const enqueued = context.with(trace.setSpanContext(context.active(), span), () => traced.enqueue());
  assert.equal(await result(enqueued), span.traceId);
});
