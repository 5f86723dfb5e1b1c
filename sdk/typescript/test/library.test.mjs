// Definitions, values and `app.testing()`, which need no server.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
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
  class Point {
    x = 1;
  }
  class Secret {
    #value = 1;
    get value() {
      return this.#value;
    }
  }
  const numbers = [2 ** 53 - 1, 2 ** 53, 2 ** 60, -1e18, 1e20, 1e300, 0.1234567890123456];
  const value = [2n ** 53n, 2n ** 53n + 1n, -(10n ** 30n), ...numbers, '\\"9007199254740993', { type: "Buffer" }];
  assert.deepEqual(await result(same.enqueue(value)), value);
  const objects = [new Point(), Object.create(null), runInNewContext("({})"), new URL("https://example.com")];
  assert.deepEqual(await result(same.enqueue(objects)), [{ x: 1 }, {}, {}, "https://example.com/"]);
  const unfit = [
    ...[Number.NaN, () => {}, new Map(), new Set(), new WeakMap(), new Map().values(), Promise.resolve(), /a/],
    ...[new Uint8Array(1), new Float32Array(1), Buffer.from("a"), new ArrayBuffer(1), new Blob(["a"])],
    ...[new Error(), new Failure("no"), new URLSearchParams("a=1"), new Date("soon"), new Secret()],
  ];
  for (const [index, lost] of unfit.entries()) {
    await assert.rejects(same.enqueue({ lost }), /`lost` is .*, which JSON cannot hold/);
    const { error, retries } = await failure(app.task(`bad${index}`, { maxRetries: 3 }, () => [lost]).enqueue());
    assert.deepEqual([error.type, retries], ["invalid_result", 0]);
  }
  await assert.rejects(same.enqueue("é".repeat(2_200_000)), /4 MiB/);
});

for (const [name, schema] of Object.entries({
  zod: z.object({ ids: z.array(z.bigint()), size: z.number() }),
  valibot: v.objectAsync({ ids: v.array(v.bigint()), size: v.number() }),
})) {
  test(`a schema of ${name} gets bigints and numbers of any size`, async () => {
    const [app] = testing();
    const seen = [];
    const note = app.task("note", { schema }, (input) => seen.push(input));
    const inputs = [
      { ids: [5n, 0n, 2n ** 60n], size: 5 },
      { ids: [-1n], size: 1e18 },
    ];
    for (const input of inputs) await result(note.enqueue(input));
    assert.deepEqual(seen, inputs);
    await assert.rejects(note.enqueue({ ids: [5n], size: "big" }), /^TypeError: a bad input for note: size: [^;]*$/);
    await assert.rejects(note.enqueue({ ids: [0.5], size: 1 }), /ids\.0: /);
  });
}

test("a small bigint is refused where the handler would get a number", async () => {
  const [app] = testing();
  const twice = app.task("twice", ({ n }) => n * 2n);
  await assert.rejects(twice.enqueue({ n: 5n }), /`n` is the bigint 5, which would arrive as a number/);
  assert.equal(await result(twice.enqueue({ n: 2n ** 60n })), 2n ** 61n);
  assert.equal(await result(app.task("count", () => 5n).enqueue()), 5);
});

test("a bad input of a subtask or a callback throws in the caller", async () => {
  const [app, { enqueued }] = testing();
  const child = app.task("child", { schema: z.number() }, () => {});
  const parent = app.task("parent", (_, ctx) => ctx.spawn(child.prepare("one")));
  await assert.rejects(parent.enqueue({}, { onSuccess: child.prepare("one") }), /a bad input for child/);
  const { error } = await failure(parent.enqueue());
  assert.match(`${error.type}: ${error.message}`, /^TypeError: a bad input for child/);
  assert.equal(enqueued.length, 1);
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
  const keyed = app.task("keyed", { uniqueKey: "one" }, () => {});
  assert.throws(() => keyed.using({ uniqueKey: null }), /cannot be cleared/);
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

test("a test orders by the debounce period, and refuses a debounced subtask", async () => {
  const [[app], ran] = [testing(), []];
  const note = app.task("note", (name) => ran.push(name));
  const parent = app.task("parent", (_, ctx) => ctx.spawn(note.prepare("a", { debounce: { key: "c", period: 1 } })));
  await note.enqueue("quiet", { debounce: { key: "a", period: "1h" } });
  await note.enqueue("delayed", { delay: "30m" });
  await note.enqueue("impatient", { debounce: { key: "b", period: "1h", maxWait: "1m" } });
  assert.match((await failure(parent.enqueue())).error.message, /a subtask cannot have `debounce`/);
  assert.deepEqual(ran, ["impatient", "delayed", "quiet"]);
});
