// The chaos test's order keys, batches, events, schedules and streams. chaos_patterns.py has the same.
import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, event, Permanent } from "baton-tasks";

export const app = new Baton("node");
const news = event("news");
const record = openSync("calls.txt", "a");
const hardy = { maxRetries: 50, retryDelay: 0.02, maxRestarts: 1_000 };

function begin(name, task, how) {
  const call = `${name} ${task.attempt} ${process.pid}`;
  writeSync(record, `${call}\n`);
  if (how === "flaky" && !task.retries) return new Error("as planned");
  return how === "fails" ? new Permanent("as planned") : call;
}

app.task("ordered", hardy, async ({ how }, ctx) => {
  const outcome = await sleep(5, begin(ctx.taskId, ctx, how));
  if (outcome instanceof Error) throw outcome;
  return outcome;
});

app.batch("items", { size: 8, wait: "20ms", ...hardy }, (all, ctx) =>
  sleep(20, ctx.items.map((item, index) => begin(item.taskId, item, all[index].how))),
);

app.task("listens", hardy, async (_, ctx) => {
  const own = news.key(ctx.taskId);
  return [await ctx.receive(own), await ctx.receive(own), await ctx.receive(own)];
});

app.task("talks", hardy, async ({ how }, ctx) => {
  const said = [];
  for (let part = 0; part < 3; part++) {
    ctx.emit(`part ${part}`);
    const words = await ctx.step("speak", async () => {
      const words = [0, 1, 2, 3].map((n) => `${part}.${n} of attempt ${ctx.attempt}`);
      for (const word of words) await sleep(30, ctx.emit(word));
      if (how === "flaky" && part === 1 && !ctx.retries) throw new Error("as planned");
      return words;
    });
    said.push(`part ${part}`, ...words);
    await ctx.sleep("pause", 0.02);
  }
  return said;
});

app.batch("subscriber", { on: news, size: 4, wait: "20ms", ...hardy }, (all) => all);

app.task("tick", hardy, (_, ctx) => begin(`tick/${ctx.scheduledAt / 1000}/${ctx.jobId}`, ctx));

app.onFailure("alert", hardy, (failed) => failed.id);
