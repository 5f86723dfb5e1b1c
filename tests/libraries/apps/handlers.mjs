// The tasks of test_workers.py. handlers.py has the same.
import { execFile, execFileSync } from "node:child_process";
import { appendFileSync, existsSync, readFileSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { Baton, Failure, Permanent } from "baton-tasks";

process.stdout.write("a banner with no end of line");
export const app = new Baton("shop");
const hoard = [];
const note = (name, text) => appendFileSync(name, `${text}\n`);

app.lifespan(async () => {
  note("life", `up ${process.pid}`);
  return () => note("life", `down ${process.pid}`);
});

app.task("pid", () => process.pid);
const same = app.task("same", ({ value }) => value);

app.task("wait", async ({ gate }, ctx) => {
  note("began", `${process.pid} ${ctx.taskId}`);
  try {
    while (!existsSync(gate)) await sleep(20, null, { signal: ctx.signal });
  } finally {
    note("ended", `${ctx.taskId} ${ctx.cancelled}`);
  }
  return process.pid;
});

app.task("stubborn", async () => {
  note("stubborn", process.pid);
  await sleep(600_000);
});

app.task("die", () => {
  note("died", process.pid);
  process.kill(process.pid, "SIGKILL");
});

app.task("block", async () => {
  await sleep(1);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000);
});

app.task("spin", async () => {
  note("spinning", process.pid);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
});

app.task("outstay", async ({ gate }) => {
  note("key", "taken");
  while (!existsSync(gate)) await sleep(20);
  note("key", "left");
});

app.task("noisy", () => {
  const forged = '{"jsonrpc": "2.0", "id": 1, "result": "forged"}';
  console.log(forged);
  writeSync(1, `${forged}\n`);
  execFileSync("sh", ["-c", 'echo "$0"; cat', forged], { stdio: "inherit" });
  process.stdout.end();
  return readFileSync(0, "utf8");
});

app.task("leak", () => {
  hoard.push(Buffer.alloc(300_000_000, 1));
  return process.pid;
});

app.task("shell", async ({ script }) => {
  await promisify(execFile)("sh", ["-c", script]);
});

class LookupError extends Error {}

app.task("flaky", { maxRetries: 2, retryDelay: 0 }, function flaky(_, ctx) {
  note("tries", `${ctx.retries} ${ctx.lastTry} ${ctx.idempotencyKey}`);
  throw new LookupError("no such order");
});

app.task("chain", async (input) => (await same.enqueue(input)).result({ timeout: 60 }));

app.task("split", ({ values }, { progress, spawn }) => {
  progress(0.5, "half");
  for (const value of values) spawn(same.prepare({ value }, { isResult: true }));
});

// The rest is for test_node_handlers.py.

app.task("hasty", () => {
  Promise.reject(new RangeError("nobody waits for this"));
  return "ok";
});

app.task("detailed", () => {
  throw new Permanent("no stock", { details: { left: 0 } });
});

app.task("stray", async (_, { signal }) => {
  Promise.reject(new RangeError("nobody waits for this"));
  await sleep(600_000, null, { signal });
});

app.task("race", async ({ result }, ctx) => {
  if (ctx.action === "revert") return note("order", `refund ${result}`);
  const charge = sleep(300).then(() => note("order", "charge"));
  await Promise.all([charge, Promise.reject(new Permanent("refused"))]);
});

app.task("odd", async ({ how }, { progress }) => {
  const circle = {};
  circle.self = circle;
  progress(Number.NaN, circle);
  const hostile = new Proxy({}, { get: () => JSON.parse("{"), getPrototypeOf: () => JSON.parse("{") });
  throw {
    negative: new Failure("busy", { retryAfter: -0.5, details: circle }),
    date: new Failure("busy", { retryAfter: "Fri, 01 Jan 2100 00:00:00 GMT" }),
    group: new AggregateError([new Error("first"), new Permanent("half \ud800", { type: "card" })]),
    long: new TypeError("row ".repeat(2500)),
    text: "just text",
    nothing: undefined,
    hostile,
  }[how];
});
