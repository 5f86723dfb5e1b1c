// Baton's library, with a worker's tasks. The benchmark copies it to where the package can be found.
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, event } from "baton-tasks";

export const app = new Baton("bench");

app.task("work", ({ n }) => ({ n }));
app.task("awaits", ({ n, seconds = 0.1 }) => sleep(1000 * seconds, { n }));

app.task("steps", async ({ n, count = 3 }, ctx) => {
  let value = { n };
  for (let done = 0; done < count; done++) value = await ctx.step("pass on", async () => value);
  return value;
});

app.task("sleeps", async ({ n }, ctx) => {
  await ctx.step("pass on", async () => ({ n }));
  await ctx.sleep("sleep", "30d");
});

app.task("drains", async ({ count }, ctx) => {
  let total = 0;
  for (let taken = 0; taken < count; taken++) total += await ctx.receive("number");
  return total;
});

app.task("chats", async ({ turns, size }, ctx) => {
  let total = 0;
  for (let turn = 0; turn < turns; turn++) {
    const question = await ctx.receive("question");
    total += (await ctx.step("answer", async () => question.padEnd(size))).length;
  }
  return total;
});

app.batch("items", { size: 500, wait: "100ms" }, (items) => items.map(({ n }) => ({ n })));

const news = event("news");
app.task("listens", ({ n }, ctx) => ctx.receive(n === undefined ? news : news.key(n)));

app.task("emits", ({ count, pause, size = 0 }, ctx) =>
  ctx.step("speak", async () => {
    for (let [n, began] = [1, performance.now()]; n <= count; n++) {
      ctx.emit([Number(process.hrtime.bigint()) / 1e6, "x".repeat(size)]);
      await sleep(began + n * pause - performance.now());
    }
  }),
);
