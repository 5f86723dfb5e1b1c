// Order keys, batches, events, schedules and failure handlers under `app.testing()`, and what definitions refuse.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Baton, event, Permanent, Refused, timer } from "baton-tasks";
import { z } from "zod";

const paid = event("paid", z.number());

function testing() {
  const app = new Baton("shop");
  return [app, app.testing()];
}

test("order holds through a pause, and a retried task goes to the back", async () => {
  const [[app, run], seen] = [testing(), []];
  const note = app.task("note", { orderKey: "k" }, (n) => seen.push(n));
  const [first, second, third] = await app.enqueueAll([1, 2, 3].map((n) => note.prepare(n, { priority: n })));
  await first.cancel();
  await second.pause();
  await first.retry();
  await run.run();
  assert.deepEqual([seen, (await third.get()).blocked_by], [[], second.id]);
  assert.equal((await app.list({ status: "PAUSED" }).next()).value.id, second.id);
  await second.resume();
  await run.run();
  assert.deepEqual(seen, [2, 3, 1]);
  await assert.rejects(second.retry(), Refused);
});

test("items fail and are retried alone, and keys keep them apart", async () => {
  const [[app], calls] = [testing(), []];
  const double = app.batch("double", { size: 3, wait: "1m", maxRetries: 1 }, (numbers, ctx) => {
    calls.push(numbers);
    return numbers.map((n, index) => (n === 2 && !ctx.items[index].retries ? new Error("busy") : 2 * n));
  });
  const handles = await app.enqueueAll([
    double.prepare(9, { batch: { key: "b" } }),
    ...[1, 2, 3].map((n) => double.prepare(n)),
  ]);
  assert.deepEqual(await Promise.all(handles.map((handle) => handle.result())), [18, 2, 4, 6]);
  assert.deepEqual(calls, [[1, 2, 3], [9], [2]]);
});

test("the wrong number of results, or promises in their place, fail every item", async () => {
  for (const results of [[1], [1, 2, 3], "ab", 5, [Promise.resolve(1), Promise.resolve(2)]]) {
    const [app, run] = testing();
    const task = app.batch("task", { size: 2 }, () => results);
    await app.enqueueAll([task.prepare(1), task.prepare(2)]);
    await run.run();
    assert.deepEqual(
      run.enqueued.map((each) => each.error.type),
      ["invalid_result", "invalid_result"],
    );
  }
});

test("a wait takes each event since its task was enqueued, once and in order", async () => {
  const [app, run] = testing();
  const track = app.task("track", async (_, ctx) => {
    const [own, any] = [await ctx.receive(paid.key(7)), await ctx.receive(paid)];
    return [own, any, await ctx.first("more", { paid: paid.key(7), late: timer("1h") })];
  });
  await app.publish(paid, 1, { key: 7 });
  const handle = await track.enqueue();
  await app.publish(paid, 2, { key: 7 });
  await app.publish(paid, 3, { key: 8 });
  await run.advance("1h");
  assert.deepEqual(await handle.result(), [2, 3, { name: "late", value: null }]);
});

test("a group follows events, enqueues, callbacks and alerts", async () => {
  const [app, run] = testing();
  const receipt = app.task("receipt", { on: paid }, () => Promise.reject(new Permanent("no paper")));
  const thanks = app.task("thanks", (_, ctx) => ctx.parent.result);
  const pay = app.task("pay", async () => {
    for (const _ of "ab") await app.publish(paid, 5, { id: "once" });
    return 7;
  });
  app.onFailure(async (failed) => (await receipt.enqueue(failed.params + 1)).id);
  await pay.enqueue({}, { group: "acme", onSuccess: thanks.prepare() });
  await run.run();
  assert.deepEqual([[...new Set(run.enqueued.map((task) => task.options.group))], run.published.length], [["acme"], 1]);
  assert.deepEqual(
    run.failed.map((task) => task.params),
    [5, 6, 7, 8],
  );
  assert.equal(run.enqueued.find((task) => task.name === "thanks").result, 7);
});

test("a declared or remote task needs a stub", async () => {
  const [app, run] = testing();
  const [scale, price] = [app.declare("scale"), app.remote("price", { appName: "other" })];
  await assert.rejects((await scale.enqueue(1)).result(), /only declared/);
  run.stub(scale, (size) => `${size}px`);
  run.stub(price, ({ item }) => item.length);
  assert.equal(await (await scale.enqueue(2)).result(), "2px");
  assert.equal(await (await price.enqueue({ item: "tea" })).result(), 3);
});

test("a schedule is changed, triggered and deleted", async () => {
  const [[app, run], seen] = [testing(), []];
  const note = app.task("note", (n) => seen.push(n));
  await app.schedules.put("s", note.prepare(1), { cron: "@daily" });
  await run.advance("1d");
  const { next_run } = await app.schedules.put("s", note.prepare(2), { cron: "@daily" });
  await (await app.schedules.trigger("s")).result();
  assert.deepEqual([seen, (await app.schedules.get("s")).next_run], [[1, 2], next_run]);
  await app.schedules.delete("s");
  await run.advance("3d");
  assert.deepEqual([seen, await app.schedules.list()], [[1, 2], []]);
});

test("slips are refused where they are made", async () => {
  const [app] = testing();
  const [plain, items] = [app.task("plain", () => {}), app.batch("items", { size: 2 }, () => {})];
  const slips = {
    "bad data for the event": () => app.publish(paid, "five"),
    "key is text": () => app.publish(paid, 5, { key: undefined }),
    "with no key": () => app.task("a", { on: paid.key(1) }, () => {}),
    circular: () => app.task("b", { on: undefined }, () => {}),
    "from 1 to 1000": () => app.batch("c", { size: 0 }, () => {}),
    "cannot be undefined": () => items.enqueue(),
    "one task at a time": () => plain.using({ batch: { size: 5 } }),
    "use `implementBatch`": () => app.declare("d", { batch: { size: 2 } }).implement(() => {}),
    "leave it out": () => app.schedules.list({ group: undefined }),
    "unknown option `timeZone`": () => app.schedules.put("s", plain.prepare(), { cron: "@daily", timeZone: "UTC" }),
  };
  for (const [words, slip] of Object.entries(slips)) await assert.rejects(async () => slip(), new RegExp(words));
});
