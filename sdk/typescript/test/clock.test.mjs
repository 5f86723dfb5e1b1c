// `app.testing({ clock: "manual" })`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Baton, Refused } from "baton-tasks";
import { Schedule } from "../dist/testing/cron.js";

function manual() {
  const app = new Baton("shop");
  return [app, app.testing({ clock: "manual" })];
}

test("delays, sleeps, retries and expiry wait for advance", async () => {
  const [[app, run], seen] = [manual(), []];
  const flow = app.task("flow", { maxRetries: 1, retryDelay: "5m" }, async (_, ctx) => {
    await ctx.step("begun", () => seen.push("begun"));
    await ctx.sleep("nap", "1h");
    if (seen.push("woken") < 3) throw new Error("busy");
  });
  const handle = await flow.enqueue({}, { delay: "10m" });
  const stale = await flow.enqueue({}, { delay: "1d", expires: "1h" });
  for (const [time, count] of [
    ["9m 59s", 0],
    [1, 1],
    ["59m", 1],
    ["1m", 2],
    ["4m", 2],
    ["1m", 3],
  ]) {
    await run.advance(time);
    assert.equal(seen.length, count);
  }
  assert.deepEqual([(await handle.get()).status, (await stale.get()).error.type], ["FINISHED", "expired"]);
  assert.throws(() => app.testing({ clock: "slow" }), /"auto" or "manual"/);
});

test("a schedule in code runs as time passes, each time with no steps and a new key", async () => {
  const [[app, run], keys] = [manual(), []];
  const nightly = app.task("nightly", { cron: "0 3 * * *", timezone: "Asia/Kolkata" }, (_, ctx) =>
    ctx.step("close", () => keys.push(ctx.idempotencyKey)),
  );
  await run.run();
  assert.deepEqual(run.enqueued, []);
  await run.advance("3d");
  const handle = nightly.handle("cron:shop:nightly");
  const { status, next_run, result } = await handle.get();
  assert.deepEqual([new Set(keys).size, status, next_run.slice(11, 19), result], [3, "IDLE", "21:30:00", [3]]);
  await handle.cancel();
  await run.advance("3d");
  assert.equal(keys.length, 3);
});

function times(expression, after, count) {
  const schedule = new Schedule(expression, "America/New_York");
  let time = Date.parse(after);
  return Array.from({ length: count }, () => {
    time = schedule.after(time);
    return new Date(time).toISOString().slice(5, 16);
  }).join(" ");
}

test("a schedule fires when a manager's would", () => {
  assert.equal(times("30 2 * * *", "2030-03-09T12:00:00Z", 2), "03-10T07:00 03-11T06:30");
  assert.equal(times("15,45 2 * * *", "2030-03-09T12:00:00Z", 2), "03-10T07:00 03-11T06:15");
  assert.equal(times("30 1 * * *", "2030-11-02T12:00:00Z", 2), "11-03T05:30 11-04T06:30");
  assert.equal(times("30 1 * * *", "2030-11-03T06:10:00Z", 1), "11-04T06:30");
  assert.equal(times("@hourly", "2030-11-03T04:30:00Z", 3), "11-03T05:00 11-03T06:00 11-03T07:00");
  assert.equal(times("30 * * * *", "2030-03-10T06:00:00Z", 3), "03-10T06:30 03-10T07:30 03-10T08:30");
  assert.equal(times("0 9 1-7 * */7", "2030-01-01T00:00:00Z", 2), "01-06T14:00 02-03T14:00");
  assert.equal(times("0 0 9 13 JAN fri", "2030-01-05T00:00:00Z", 3), "01-11T14:00 01-13T14:00 01-18T14:00");
  for (const bad of ["0 0 31 2 *", "* * * *", "61 * * * *", "*/0 * * * *"])
    assert.throws(() => new Schedule(bad), Refused);
});
