// The tasks of test_node_steps.py.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { Baton, Failure, Permanent, Suspended, TaskFailed, TimeoutError } from "baton-tasks";
import pg from "pg";

export const app = new Baton("shop");

const pool = new pg.Pool({ connectionString: process.env.DATABASE, allowExitOnIdle: true });

/** Each task has a file of its own. */
const note = (ctx, text) => appendFileSync(`${ctx.taskId}.notes`, `${text}\n`);
const noted = (ctx, name) => ctx.step(name, () => note(ctx, name));

async function gate(ctx, name) {
  note(ctx, name);
  while (!existsSync(`${ctx.taskId}.${name}`)) await sleep(10, null, { signal: ctx.signal });
}

app.middleware(async (ctx, next) => {
  try {
    return await next();
  } catch (error) {
    appendFileSync(`${ctx.taskId}.thrown`, `${error instanceof Suspended ? "suspended" : error.name}\n`);
    throw error;
  }
});

app.task("pid", () => process.pid);

const double = app.task("double", { maxRetries: 1, retryDelay: 0 }, async ({ n }, ctx) => {
  if (n < 0) throw new Permanent("it is negative", { type: "negative" });
  if (n === 2 && !ctx.retries) throw new Failure("busy");
  return n ? 2 * n : ctx.receive("go");
});

app.task("order", async (_, ctx) => {
  const key = await ctx.step("charge é", () => {
    note(ctx, "charge");
    return ctx.idempotencyKey;
  });
  await ctx.sleep("cool-off", "10ms");
  await ctx.sleep("until", new Date(0));
  const numbers = await ctx.receive("approval", { timeout: "1h" });
  const tasks = numbers.map((n) => double.prepare({ n }));
  const doubled = await ctx.gather("all", tasks, { concurrency: 2 });
  const last = await ctx.call("one", double.prepare({ n: doubled[0] }));
  return { key: key.replace(ctx.idempotencyKey, ""), doubled, last };
});

app.task("values", async (_, ctx) => {
  const values = [2n ** 70n, 2 ** 60, 0.1, 1e-7, "é\u2028\0😀\ud800", { z: null, a: [] }, undefined];
  note(ctx, encodeURI(inspect(await ctx.step("values", () => values), { breakLength: Infinity })));
  note(ctx, await ctx.step("nothing", () => {}));
  await ctx.sleep("nap", 1e-7);
});

app.task("subtask_fails", async ({ catches }, ctx) => {
  try {
    await ctx.gather("all", [double.prepare({ n: 1 }), double.prepare({ n: -1 })]);
  } catch (error) {
    if (!(catches && error instanceof TaskFailed)) throw error;
    return [error.type, error.task.status, error.task.id];
  }
});

app.task("impatient", (_, ctx) => ctx.receive("go", { timeout: 0.01 }));

app.task("racing", async (_, ctx) => {
  try {
    return ["in time", await ctx.receive("go", { timeout: 0.05 })];
  } catch (error) {
    if (!(error instanceof TimeoutError)) throw error;
    return ["late", await ctx.receive("go")];
  }
});

app.task("swallow", async ({ how }, ctx) => {
  for (;;) {
    try {
      const message = await ctx.receive("go");
      await noted(ctx, "after");
      return message;
    } catch {
      if (how === "return") return "swallowed";
      if (how === "throw") throw new Permanent("something else");
      if (how === "step") return noted(ctx, "too early");
      if (how === "hang") await sleep(600_000, null, { signal: ctx.signal });
    }
  }
});

app.task("beside", async ({ how }, ctx) => {
  const branch = async () => {
    await ctx.step("a", () => gate(ctx, "a"));
    await noted(ctx, "b");
  };
  try {
    const [message] = await Promise[how]([ctx.receive("go"), branch()]);
    return message;
  } finally {
    note(ctx, "finally");
  }
});

app.task("fails_beside", async ({ what }, ctx) => {
  const fail = () => {
    throw new Permanent("no", { type: "refused" });
  };
  const failing = {
    "plain step": () => ctx.step("ask", fail),
    "async step": () => ctx.step("ask", () => sleep(10).then(fail)),
    subtask: () => ctx.call("ask", double.prepare({ n: -1 })),
  };
  try {
    await Promise.all([failing[what](), ctx.receive("go")]);
  } finally {
    await sleep(20);
  }
});

app.task("makes_amends", async (_, ctx) => {
  try {
    await ctx.step("ask", () => Promise.reject(new Permanent("no", { type: "refused" })));
  } catch (error) {
    await ctx.call("undo", double.prepare({ n: 1 })).catch(() => {});
    throw error;
  }
});

app.task("race", async (_, ctx) => {
  const slow = ctx.step("slow", () => gate(ctx, "slow"));
  note(ctx, await Promise.race([slow, ctx.step("quick", () => "quick")]));
  return Promise.race([ctx.receive("go"), ctx.sleep("never", "1d")]);
});

app.task("outside", async ({ what }, ctx) => {
  const work = {
    query: () => pool.query("SELECT pg_sleep(0.1)"),
    request: async () => (await fetch(`${process.env.MANAGER}/v1/tasks/${ctx.taskId}?wait=0.1`)).json(),
  };
  const [answer] = await Promise.all([ctx.receive("go"), work[what]().then(() => noted(ctx, "ask"))]);
  await work[what]();
  await ctx.sleep("nap", 0.01);
  return answer;
});

app.task("wrapped", (_, ctx) => new Promise((resolve, reject) => ctx.receive("go").then(resolve, reject)));

app.task("undecided", (_, ctx) => Promise.race([ctx.receive("go"), sleep(600_000, null, { signal: ctx.signal })]));

app.task("logging", async (_, ctx) => {
  await ctx.step("a", async () => {
    console.log("inside");
    await sleep(1);
    console.warn("still inside");
  });
  await ctx.sleep("nap", 0);
  await ctx.step("b", () => console.log("after the wait"));
});

app.task("seldom", async ({ waits }, ctx) => {
  await ctx.step("a", () => waits && note(ctx, "a"));
  if (waits) await Promise.all([ctx.receive("go"), sleep(50).then(() => noted(ctx, "b"))]);
});

app.task("waits", async ({ kind }, ctx) => {
  await noted(ctx, "before");
  const child = double.prepare({ n: 0 }, { id: `${ctx.taskId}-child` });
  if (kind === "sleep") await ctx.sleep("wait", "1d");
  if (kind === "receive") await ctx.receive("go");
  if (kind === "call") await ctx.call("wait", child);
  if (kind === "gather") await ctx.gather("wait", [child]);
  await noted(ctx, "after");
});

app.task("gated", async (_, ctx) => {
  note(ctx, `pid ${process.pid}`);
  await noted(ctx, "one");
  await gate(ctx, "between");
  await ctx.step("two", () => gate(ctx, "two"));
  await noted(ctx, "three");
  return process.pid;
});

app.task("asking", (_, ctx) => {
  const ask = ctx.step("first", () => gate(ctx, "first")).then(() => noted(ctx, "ask"));
  return Promise.all([ctx.receive("go"), ask]);
});

app.task("deaf", async (_, ctx) => {
  await ctx.step("deaf", () => gate(ctx, "deaf").catch(() => {})).catch(() => {});
  await noted(ctx, "after");
});

app.task("flaky", { maxRetries: 1, retryDelay: 0 }, async (_, ctx) => {
  for (const name of "abc") {
    await ctx.step(name, () => {
      note(ctx, `${name} ${ctx.retries} ${ctx.lastTry}`);
      if (!ctx.retries) throw new Error("busy");
    });
  }
});

app.task("undone", async (_, ctx) => {
  if (ctx.action === "run") throw new Permanent("no");
  await noted(ctx, "undo").catch((error) => note(ctx, error.message));
});

app.task("deployed", async (_, ctx) => {
  const results = [];
  for (const name of process.env.STEPS.split(" ")) {
    results.push(await (name === "go" ? ctx.receive(name) : ctx.step(name, () => `${name} of ${process.env.VERSION}`)));
  }
  return results;
});
