// What the library makes of the ways in which JavaScript puts promises together.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, Suspended, TimeoutError } from "baton-tasks";
import { begin } from "./flow.mjs";

const server = createServer((_, response) => setTimeout(() => response.end("page"), 20)).listen(0, "127.0.0.1");
await once(server, "listening");
after(() => server.close().closeAllConnections());
const url = `http://127.0.0.1:${server.address().port}`;

const waits = async (handle) => (await handle.get()).waits.map(({ name }) => name);

const OUTSIDE_WORK = {
  "a request": async () => (await fetch(url)).text(),
  "a request whose body is not read": () => fetch(url),
  "a stream": async () => {
    for await (const _ of (await fetch(url)).body);
  },
  "a file": () => readFile(new URL(import.meta.url)),
  "a callback": () => new Promise((resolve) => setTimeout(resolve, 20)),
  // biome-ignore lint/suspicious/noThenProperty: query builders are such objects
  "a thenable": () => ({ then: (resolve) => setTimeout(resolve, 20) }),
  "a promise of another class": () => new (class extends Promise {})((resolve) => setTimeout(resolve, 20)),
  "a finally": () => Promise.resolve().finally(() => sleep(20)),
  "a race of its own": () => Promise.race([sleep(20), sleep(60_000, null, { ref: false }).then(assert.fail)]),
  "an import": () => import("valibot"),
};

for (const [what, work] of Object.entries(OUTSIDE_WORK)) {
  test(`${what} beside a wait gets to its step, and then holds nothing up`, async () => {
    async function branch(ctx) {
      await work();
      await ctx.step("ask", () => {});
    }
    for (const handler of [
      (ctx) => Promise.all([ctx.receive("answer"), branch(ctx)]),
      async (ctx) => {
        const asking = branch(ctx);
        await ctx.receive("answer");
        await asking;
      },
    ]) {
      const { run, task, names, handle } = await begin(handler);
      await run.run();
      assert.deepEqual([task.status, names()], ["WAITING", ["ask"]]);
      await handle.send("answer");
      await handle.result();
    }
  });
}

const passOn = async (make) => make();
async function* answers(ctx) {
  yield await ctx.step("a", () => {});
  yield await ctx.receive("go");
}
async function down(ctx, levels) {
  if (!levels) return ctx.receive("go");
  await null;
  return await down(ctx, levels - 1);
}

for (const handler of [
  (ctx) => fetch(url).then(() => ctx.receive("go")),
  (ctx) => passOn(() => passOn(() => ctx.receive("go"))),
  (ctx) => down(ctx, 5),
  (ctx) => Promise.all([1, Promise.any([ctx.receive("go")]), Promise.allSettled([Promise.all([]), "two"])]),
  (ctx) => ctx.step("a", () => sleep(5)).finally(() => ctx.receive("go")),
  (ctx) => new Promise((resolve) => resolve(ctx.receive("go"))),
  async (ctx) => {
    for await (const _ of answers(ctx));
  },
]) {
  test(`it is blocked in ${String(handler).replace(/\s+/g, " ")}`, async () => {
    const { run, task, handle } = await begin(handler);
    await run.run();
    assert.equal(task.status, "WAITING");
    await handle.send("go");
    await handle.result();
  });
}

test("Promise.any goes to the first that succeeds, and Promise.allSettled has each outcome", async () => {
  const seen = [];
  const { run, handle } = await begin(async (ctx) => {
    const fail = (name) => ctx.step(name, () => Promise.reject(new RangeError(name)));
    const first = await Promise.any([fail("a"), ctx.receive("x"), ctx.receive("y")]);
    const all = await Promise.allSettled([fail("b"), ctx.receive("x"), ctx.receive("z", { timeout: 5 })]);
    if (all.some(({ reason }) => reason instanceof Suspended)) return;
    seen.push([first, all[0].reason instanceof RangeError, all[1].value, all[2].reason instanceof TimeoutError]);
    await ctx.sleep("nap", 1);
  });
  await run.run();
  await handle.send("y", 1);
  await run.run();
  assert.deepEqual(await waits(handle), ["x#2", "z"]);
  await handle.send("x", 2);
  await run.advance(5);
  await handle.result();
  assert.deepEqual(seen, Array(2).fill([1, true, 2, true]));
});

for (const linger of [0, "1h"]) {
  test(`one deadline is raced in a loop, with a linger of ${linger}`, async () => {
    const { run, handle } = await begin(
      async (ctx) => {
        const [deadline, bids] = [ctx.sleep("deadline", "1m").then(() => "over"), []];
        for (let bid; bid !== "over"; bids.push(bid)) bid = await Promise.race([ctx.receive("bid"), deadline]);
        return [bids, await ctx.receive("bid")];
      },
      { linger },
    );
    for (const bid of [1, 2]) {
      await run.advance("25s");
      await handle.send("bid", bid);
    }
    await run.advance("10s");
    await handle.send("bid", 3);
    assert.deepEqual(await handle.result(), [[1, 2, "over"], 3]);
  });

  test(`a receive that has lost takes no message until it is awaited again, with a linger of ${linger}`, async () => {
    const { run, handle } = await begin(
      async (ctx) => {
        const [a, b] = ["a", "b"].map((name) => ctx.receive(name).then((value) => ({ name, value })));
        const won = await Promise.race([a, b]);
        await ctx.receive("pause");
        return [won, await a];
      },
      { linger },
    );
    await run.run();
    await handle.send("b", 1);
    await handle.send("a", 2);
    await run.run();
    assert.deepEqual([await waits(handle), (await handle.get()).unread_messages], [["pause"], 1]);
    await handle.send("pause");
    assert.deepEqual(Object.values(await handle.result()).flatMap(Object.values), ["b", 1, "a", 2]);
  });
}

test("a race that outside work wins ends the call at its next step, whatever it catches", async () => {
  const slow = (ctx) => ctx.step("slow", () => sleep(60_000, null, { signal: ctx.signal }));
  for (const member of [slow, (ctx) => ctx.receive("go").then(String), async (ctx) => [await down(ctx, 2)]]) {
    const { handle } = await begin(async (ctx) => {
      await Promise.race([member(ctx), sleep(10)]);
      return ctx.step("next", assert.fail).catch(() => "caught");
    });
    await assert.rejects(handle.result(), /invalid_step.*`timeout`, or use ctx.first/);
  }
});

test("a race that a step wins, or that has no step in it, is no fault", async () => {
  const { handle } = await begin(async (ctx) => {
    const answer = ctx.sleep("beside", 1);
    await Promise.race([ctx.step("quick", () => {}), sleep(60_000, null, { ref: false })]);
    await Promise.race([passOn(() => sleep(5)), passOn(() => sleep(20))]);
    const done = ctx.step("done", () => {});
    await done.then(() => sleep(5));
    await Promise.race([done, answer]);
    await ctx.sleep("nap", 1);
  });
  await handle.result();
});

test("a name can be used again after outside work, unless branches race for it", async () => {
  const poll = (ctx) => ctx.step("poll", () => sleep(30));
  const later = async (ctx, ...pauses) => {
    for (const pause of pauses) await sleep(pause);
    await poll(ctx);
  };
  for (const turn of [
    (ctx) => later(ctx, 1, 1),
    (ctx) => Promise.all([sleep(50), ctx.step("first", () => {}).then(() => poll(ctx))]),
    (ctx) => sleep(1).then(() => Promise.all([1, 2].map(() => passOn(() => null).then(() => poll(ctx))))),
  ]) {
    const { handle } = await begin((ctx) => turn(ctx).then(() => turn(ctx).then(() => ctx.sleep("nap", 1))));
    await handle.result();
  }
  for (const branches of [
    (ctx) => [later(ctx, 1), later(ctx, 60, 1)],
    (ctx) => {
      const taken = {};
      taken.promise = new Promise((resolve) => (taken.resolve = resolve));
      const outside = sleep(1).then(() => ctx.step("poll", () => sleep(200, taken.resolve(), { signal: ctx.signal })));
      return [outside, ctx.step("lookup", () => taken.promise).then(() => poll(ctx))];
    },
  ]) {
    const { handle } = await begin((ctx) => Promise.all(branches(ctx)));
    await assert.rejects(handle.result(), /invalid_step.*give each its own name/);
  }
});

test("a task that has never waited in this process is called once more when it first does", async () => {
  const app = new Baton("shop");
  const run = app.testing();
  const ran = [];
  const flow = app.task("flow", async ({ waits }, ctx) => {
    await ctx.step("a", () => waits && ran.push("a"));
    if (waits) await Promise.all([ctx.receive("go"), sleep(10).then(() => ctx.step("b", () => ran.push("b")))]);
  });
  await app.enqueueAll(Array.from({ length: 150 }, () => flow.prepare({})));
  for (const attempts of [2, 1]) {
    const handle = await flow.enqueue({ waits: true });
    await run.run();
    const { status, attempt, retries } = await handle.get();
    assert.deepEqual([status, attempt, retries, ran.splice(0)], ["WAITING", attempts, 0, ["a", "b"]]);
  }
});

test("middleware can wait, and its own work neither holds a call up nor is cut short", async () => {
  const { app, run, handle, task } = await begin((ctx) => Promise.race([ctx.receive("go"), ctx.sleep("late", "1h")]));
  app.middleware(async (ctx, next) => {
    await ctx.receive("admitted");
    const heartbeat = (async () => sleep(60_000, null, { signal: ctx.signal }).catch(() => {}))();
    const result = await Promise.race([next(), heartbeat]);
    return sleep(10, result);
  });
  for (const name of ["admitted", "go"]) {
    await run.run();
    assert.equal(task.status, "WAITING");
    await handle.send(name, name);
  }
  assert.equal(await handle.result(), "go");
});
