// The handlers of tests/chaos. chaos.py has the same.
import { openSync, writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton } from "baton-tasks";

export const app = new Baton("node");
const record = openSync("calls.txt", "a");

function begin(ctx, how) {
  const call = `${ctx.taskId} ${ctx.attempt} ${process.pid}`;
  writeSync(record, `${call}\n`);
  if (how === "exits") process.exit(9);
  if (how === "raises") throw new TypeError("as planned");
  return call;
}

app.task("waits", ({ how, seconds }, ctx) => sleep(1000 * seconds, begin(ctx, how), { signal: ctx.signal }));
app.task("ignores_cancel", ({ how, seconds }, ctx) => sleep(1000 * seconds, begin(ctx, how)));

const chats = app.task("chats", async ({ how, seconds, heard = [] }, ctx) => {
  begin(ctx, how);
  const race = Promise.race([ctx.receive("note"), ctx.sleep("late", "1h")]);
  const [note] = await Promise.all([race, ctx.step("think", () => sleep(1000 * seconds, null))]);
  await ctx.sleep("rest", seconds);
  return heard.length ? [...heard, note] : ctx.continueAsNew(chats.prepare({ how, seconds, heard: [note] }));
});
