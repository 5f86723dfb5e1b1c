// The tasks of test_task_logs.py. chatty.py has the same.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { setTimeout as sleep, setImmediate as turn } from "node:timers/promises";
import { Baton, Failure, Permanent } from "baton-tasks";

export const app = new Baton("shop");
const { warn } = console;
console.log("importing");

app.task("say", ({ text }) => {
  console.log(text);
  if (process.stdout.writableLength) throw new Error("output is piling up in memory");
});

app.task("levels", () => {
  console.log("printed", 1);
  console.debug("a detail");
  console.info("an %s", "event");
  warn("two\nlines");
  console.error("it broke\n", new Error("the cause"));
  process.stdout.write("no end");
});

for (const task of ["crowd", "async_crowd"]) {
  app.task(task, async ({ name, count }) => {
    process.stdout.write(`${name} begins`);
    mkdirSync(`crowd/${name}`, { recursive: true });
    while (readdirSync("crowd").length < count) await sleep(20);
    console.log();
    await new Promise((resolve) => setTimeout(() => resolve(console.log(name, "in a callback"))));
    const child = spawn("echo", [name, "in a child"]);
    child.stdout.on("data", (data) => warn(String(data).trim()));
    await once(child, "close");
  });
}

app.task("flood", async ({ gate }) => {
  for (let number = 0; number <= 5000 || !existsSync(gate); number++) {
    console.log(number, "x".repeat(1000));
    await turn();
  }
  console.log("the end");
});

app.task("crash", () => {
  console.log("last words");
  process.kill(process.pid, "SIGKILL");
});

app.task("own_messages", { maxRetries: 1, retryDelay: 0 }, async ({ url }, ctx) => {
  console.log("try", ctx.retries);
  await new Baton("shop", { url, retryFor: 0.2 }).remote("say").enqueue().catch(() => {});
  throw new (ctx.retries ? Permanent : Failure)("refused", { details: 1 });
});
