// Order keys, batches, events, schedules and failure handlers. patterns.py has the same.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, event, Permanent } from "baton-tasks";
import { z } from "zod";

export const app = new Baton("shop");
const [paid, shipped] = [event("paid", z.number()), event("shipped", z.string())];
const note = (name, value) => appendFileSync(name, `${JSON.stringify(value)}\n`);

const hook = app.task("hook", { maxRetries: 1, retryDelay: "50ms" }, async ({ n, how }, ctx) => {
  if (how === "exits") process.exit(9);
  if (how === "fails" || (how === "flaky" && !ctx.retries)) throw new Error("down");
  while (how === "hangs" && !existsSync("open")) await sleep(20, null, { signal: ctx.signal });
  if (how === "waits") await ctx.receive("go");
  note("hooks", n);
  return [n, ctx.scheduledAt ? Math.floor(ctx.scheduledAt / 1000) : null, ctx.parent?.result ?? null];
});

app.batch("double", { size: 4, wait: "1h", maxRetries: 1, retryDelay: 0, schema: z.number() }, async (numbers, ctx) => {
  note("batches", numbers.map((n, index) => [n, ctx.items[index].taskId]));
  if (numbers.includes(-1)) return [0];
  if (numbers.includes(-2) && !ctx.items[0].retries) throw new Error("down");
  if (numbers.includes(-3)) await ctx.step("one", () => 0);
  return numbers.map((n) => (n === 13 ? new Permanent("unlucky") : 2 * n));
});

app.batch("pad", { size: 3, wait: "1h" }, (sizes) => sizes.map((size) => "x".repeat(size)));

app.task("receipt", { on: paid, priority: 3 }, (cents) => cents);

app.batch("ledger", { size: 2, wait: "1h", on: paid }, (amounts) => note("ledger", amounts));

app.task("track", async ({ key, count }, ctx) => {
  await ctx.receive("go");
  const places = [];
  while (places.length < count) places.push(await ctx.receive(shipped.key(key)));
  return places;
});

app.task("tenant", async (_, ctx) => {
  await ctx.step("enqueue", async () => (await hook.enqueue({ n: 1 }, { delay: "1h" })).id);
  await ctx.step("other", async () => (await hook.enqueue({ n: 2 }, { delay: "1h", group: "other" })).id);
  await ctx.step("publish", () => app.publish(paid, 5));
  await ctx.call("child", hook.prepare({ n: 3, how: "waits" }));
});

app.onFailure("alert", (failed) => {
  note("alerts", [failed.id, failed.method, failed.error.type, failed.params]);
  if (failed.params.n === 0) throw new Permanent("the pager is down too");
});

app.declare("declared").implement(({ n }) => n + 1);
app.declare("forgotten");
