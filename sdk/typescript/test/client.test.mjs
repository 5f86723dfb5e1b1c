// Enqueueing, against a real manager. Its built-in `echo` gives its params back.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, Refused, TaskFailed, TimeoutError, Unreachable } from "baton-tasks";
import pg from "pg";
import { freePort, kill, start } from "./support.mjs";

const timeout = 60;

async function dev() {
  const address = `127.0.0.1:${await freePort()}`;
  const run = start.bind(null, "Baton is running", "baton", "dev", "--listen", address, "--data", randomUUID());
  const url = `http://${address}`;
  const count = async () =>
    Object.values((await (await fetch(`${url}/v1/stats`)).json()).tasks).reduce((a, b) => a + b);
  return { url, app: new Baton("shop", { url }), process: await run(), run, count };
}

test("results, failures, timeouts and cancelling", async () => {
  const { app } = await dev();
  const echo = app.remote("echo");
  const value = { big: 2n ** 63n, float: 2 ** 60, text: '[0] "12345678901234567890" \\', small: 0.1 };
  assert.deepEqual(await (await echo.enqueue(value)).result({ timeout }), value);
  await assert.rejects((await app.remote("fail").enqueue({ message: "no" })).result(), TaskFailed);
  const later = await echo.enqueue(1, { id: "a/b c?é", nextRun: new Date("2100-01-01") });
  // Even beside a task with a generated id, all the fields of one with a given id are compared.
  await assert.rejects(app.enqueueAll([echo.prepare(0), echo.prepare(1, { id: later.id })]), { status: 409 });
  await assert.rejects(later.result({ timeout: 0.05 }), TimeoutError);
  assert.equal((await later.get()).next_run, "2100-01-01T00:00:00Z");
  assert.deepEqual([await echo.handle(later.id).cancel(), await later.cancel()], [true, false]);
  await assert.rejects(later.result(), { type: "cancelled" });
});

test("a long list is split, and many waits take turns", async () => {
  const { app } = await dev();
  const numbers = Array.from({ length: 10_001 }, (_, n) => n);
  const handles = await app.enqueueAll(numbers.map((n) => app.remote("echo").prepare(n, { enabled: n < 300 })));
  assert.equal(new Set(handles.map((handle) => handle.id)).size, 10_001);
  assert.deepEqual(await Promise.all(handles.slice(0, 300).map((each) => each.result())), numbers.slice(0, 300));
});

test("calls share a request but not a refusal, and a lost reply doubles nothing", async (t) => {
  const { url, count } = await dev();
  const [sizes, ports] = [[], new Set()];
  const relay = createServer(async (request, response) => {
    const body = await text(request);
    const reply = await fetch(url + request.url, { method: "POST", body });
    if (sizes.push(JSON.parse(body).length) === 1) return request.socket.destroy();
    ports.add(request.socket.remotePort);
    response.writeHead(reply.status).end(await reply.text());
  }).listen(0, "127.0.0.1");
  t.after(() => relay.close().closeAllConnections());
  await once(relay, "listening");
  const echo = new Baton("shop", { url: `http://127.0.0.1:${relay.address().port}` }).remote("echo");
  await Promise.all(Array.from({ length: 50 }, () => echo.enqueue()));
  assert.deepEqual(sizes, [50, 50]);
  const [good, bad] = await Promise.allSettled([echo.enqueue(), echo.enqueue(1, { delay: "soon" })]);
  assert(good.status === "fulfilled" && bad.reason instanceof Refused);
  assert.deepEqual([await count(), ports.size], [51, 1]);
  const debounced = echo.using({ debounce: { key: "a", period: "1h" } });
  const waiting = await debounced.enqueue(1);
  sizes.length = 0;
  assert.deepEqual([(await debounced.enqueue(2)).id, sizes, await count()], [waiting.id, [1, 1], 52]);
});

for (const where of ["with a manager", "in a test"]) {
  test(`${where}, a task expires, and debounced calls share one until it has begun`, async () => {
    const app = where === "in a test" ? new Baton("shop") : (await dev()).app;
    const echo = where === "in a test" ? app.task("same", (value) => value) : app.remote("echo");
    if (where === "in a test") app.testing();
    for (const expires of [0.1, "100ms", new Date(), Date.now() / 1000]) {
      await assert.rejects((await echo.enqueue(1, { delay: "1h", expires })).result({ timeout }), { type: "expired" });
    }
    for (const expires of [3600, "1h", new Date("2100-01-01")]) {
      assert.equal(await (await echo.enqueue(1, { expires })).result({ timeout }), 1);
    }
    const debounced = echo.using({ debounce: { key: "a", period: "1h", maxWait: 0.1 } });
    const handles = await app.enqueueAll([0, 1, 2].map((n) => debounced.prepare(n, { id: `edit-${n}` })));
    for (const handle of [...handles, await debounced.enqueue(0, { id: "edit-0" })]) {
      assert.deepEqual([handle.id, await handle.result({ timeout })], ["edit-0", 2]);
    }
    assert.equal(await (await debounced.enqueue(3)).result({ timeout }), 3);
    await assert.rejects(debounced.enqueue(1, { uniqueKey: "a" }), { status: 422, message: /cannot go with/ });
    await assert.rejects(echo.enqueue(1, { debounce: { period: 1 } }), { status: 422, message: /debounce/ });
    await assert.rejects(echo.enqueue(1, { debounce: { key: "a", period: 1, max_wait: 1 } }), /no `max_wait`/);
  });
}

test("a restart of the manager is outlasted, and one that stays away is unreachable", async () => {
  const { app, url, process, run } = await dev();
  const earlier = await app.remote("echo").enqueue(1, { delay: 2 });
  await kill(process);
  await assert.rejects(new Baton("shop", { url, retryFor: 0.1 }).remote("echo").enqueue(), Unreachable);
  const [first, later] = await Promise.all([earlier.result(), app.remote("echo").enqueue(2), run()]);
  assert.deepEqual([first, await later.result({ timeout })], [1, 2]);
});

/** A manager on PostgreSQL, and a connection to its database. */
async function onPostgres(t) {
  const [redis, port] = [await freePort(), await freePort()];
  const schema = `Node_${process.pid}_${port}`;
  const database = process.env.BATON_TEST_POSTGRES_URL;
  const services = [
    { cls: "RedisTransportService", settings: { url: `redis://127.0.0.1:${redis}` } },
    { cls: "DatabaseService", settings: { url: database, schema } },
    { cls: "HttpService", settings: { listen: `127.0.0.1:${port}` } },
    { cls: "TaskManager" },
  ];
  await start("Ready to accept", "redis-server", "--bind", "127.0.0.1", "--port", redis, "--save", "");
  await start("written", "sh", "-c", 'echo "$0" >manager.json; echo written; exec cat', JSON.stringify(services));
  await start("holds the lease", "baton-manager", "--config", "manager.json");
  const pool = new pg.Pool({ connectionString: database });
  const connection = await pool.connect();
  t.after(() => connection.release() ?? pool.end());
  const app = new Baton("shop", { url: `http://127.0.0.1:${port}`, schema });
  return { app, timer: app.remote("_TIMER_"), pool, connection };
}

test("a task exists only if its transaction commits", async (t) => {
  const { timer, pool, connection } = await onPostgres(t);
  await assert.rejects(timer.enqueue({ timer: 0 }, { connection: pool }), /is a pool, and would commit outside/);
  const handles = [];
  for (const ending of ["ROLLBACK", "COMMIT"]) {
    await connection.query("BEGIN");
    handles.push(await timer.enqueue({ timer: 0 }, { connection, meta: { a: 1 } }));
    await connection.query(ending);
  }
  assert.equal(await handles[1].result({ timeout }), null);
  assert.deepEqual((await handles[1].get()).meta, { a: 1 });
  await assert.rejects(handles[0].get(), { status: 404 });
});

test("in a transaction, an id stands for one task, and a refusal aborts nothing", async (t) => {
  const { app, timer, connection } = await onPostgres(t);
  const inside = timer.using({ connection });
  await (await timer.enqueue({ timer: 0 }, { id: "read" })).result({ timeout });
  await connection.query("BEGIN");
  await inside.enqueue({ timer: 0 }, { id: "unread" });
  for (const id of ["read", "unread"]) {
    assert.equal((await inside.enqueue({ timer: 0 }, { id })).id, id);
    await assert.rejects(inside.enqueue({ timer: 1 }, { id }), { name: "Refused", status: 409 });
  }
  const twins = [0, 1].map((seconds) => inside.prepare({ timer: seconds }, { id: "twin" }));
  await assert.rejects(app.enqueueAll(twins), { status: 409 });
  await connection.query("COMMIT");
  assert.equal(await timer.handle("unread").result({ timeout }), null);
  await assert.rejects(timer.handle("twin").get(), { status: 404 });
});

test("the handle of a duplicate stands for the task that has its unique key", async (t) => {
  const { timer, connection } = await onPostgres(t);
  const keyed = timer.using({ uniqueKey: "one", delay: "1h" });
  const holder = await keyed.enqueue({ timer: 0 });
  const read = await keyed.enqueue({ timer: 0 }, { connection });
  for (let tries = 0; tries < 3_000 && (await read.get()).id !== holder.id; tries++) await sleep(20);
  assert.equal(read.id, holder.id);
  const cancelled = await keyed.enqueue({ timer: 0 }, { connection });
  // At once, before the manager has come across the row by itself.
  assert.deepEqual([await cancelled.cancel(), await cancelled.cancel()], [true, false]);
  assert.equal((await holder.get()).status, "CANCELLED");
});
