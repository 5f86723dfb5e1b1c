// The probe executor's method `function`, in JavaScript.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, TimeoutError } from "baton-tasks";

export const app = new Baton("node");

async function work(ctx, { returns, wait_for: gate = "." }) {
  appendFileSync("record.jsonl", `${JSON.stringify({ event: "Begin", key: ctx.idempotencyKey })}\n`);
  while (!existsSync(gate)) await sleep(10);
  return returns;
}

async function doPart(ctx, part) {
  if (part.step) return ctx.step(part.step, () => work(ctx, part.script));
  if (part.sleep) return ctx.sleep(part.sleep, part.time).then(() => null);
  if (part.receive) return ctx.receive(part.receive, { timeout: part.timeout });
  if (part.call) return ctx.call(part.call, task.prepare({ parts: part.task }));
  if (part.together) return Promise.all(part.together.map((parts) => run({ parts }, ctx)));
  if (part.gather) {
    const tasks = part.tasks.map((parts) => task.prepare({ parts }));
    return ctx.gather(part.gather, tasks, { concurrency: part.concurrency });
  }
  try {
    return await doPart(ctx, part.catch);
  } catch (error) {
    if (error instanceof TimeoutError) return "timeout";
    throw error;
  }
}

async function run({ parts }, ctx) {
  const results = [];
  for (const part of parts) results.push(await doPart(ctx, part));
  return results;
}

const task = app.task("function", run);
