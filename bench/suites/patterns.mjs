import assert from "node:assert/strict";
import { cpuSeconds, megabytes } from "../harness/processes.mjs";
import { needDisk, withPostgres } from "../harness/servers.mjs";
import { median, repeat, sleep, timed, untilCount } from "../harness/timing.mjs";
import { ORDER, throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { startPgBoss } from "../systems/pgboss.mjs";
import { ROW_BYTES } from "../systems/table.mjs";

const BATCH = 500;
const IDLE_SECONDS = 10;
const ROUND = 10_000;

/** `keys` is 0 for none. With `stuck`, so many tasks wait behind one that is paused. */
async function ordered(size, keys, stuck = 0) {
  const baton = await startWorker("node", "work", size.at_once, { order: ORDER, optionsOf: keys ? (n) => ({ orderKey: `key ${n % keys}` }) : undefined });
  await baton.load(stuck, (n) => taskOf("work", { n }, { order_key: "stuck", enabled: n > 0 }));
  const figures = await throughput(baton, size);
  assert.equal((await baton.counts()).IDLE, stuck, "tasks that are stuck");
  return figures;
}

/** Each event wakes one function, and is timed until its commit is acknowledged. */
async function publishing({ at_once, samples }, others) {
  needDisk(2 * others * ROW_BYTES);
  const baton = await startWorker("node", "listens", at_once);
  for (let waiting = 0, total = others + 2 * samples; waiting < total; ) {
    const more = Math.min(ROUND, total - waiting);
    await baton.load(more, (index) => taskOf("listens", { n: waiting + index }));
    waiting += more;
    await untilCount("functions that wait", waiting, async () => (await baton.counts()).WAITING);
  }
  await withPostgres(baton.database, (sql) => sql.query("CHECKPOINT"));
  const publish = (n) => timed(() => baton.http.post("/v1/publish", { event: "news", key: String(n), data: { n } }));
  const times = (await repeat(2 * samples, publish)).slice(samples);
  await baton.completed(2 * samples);
  assert.equal((await baton.counts()).WAITING, others, "functions that still wait");
  return { p50_ms: median(times) };
}

/** One event with no key of theirs wakes them all, while another task is timed again and again. */
async function waking({ at_once, woken }) {
  const baton = await startWorker("node", "work", at_once);
  await baton.load(woken, () => taskOf("listens", {}));
  await untilCount("functions that wait", woken, async () => (await baton.counts()).WAITING);
  const [began, times] = [performance.now(), []];
  const publish_ms = await timed(() => baton.http.post("/v1/publish", { event: "news", data: 1 }));
  const timer = taskOf("_TIMER_", { timer: 0 }, { app_name: "bystander" });
  while ((await baton.counts()).FINISHED < woken + times.length) {
    times.push(await timed(() => baton.finish(timer)));
    await sleep(20);
  }
  return { publish_ms, all_ms: performance.now() - began, worst_ms: Math.max(...times) };
}

async function idleCost(baton) {
  await sleep(5000);
  const before = cpuSeconds([baton.manager.pid]);
  await sleep(1000 * IDLE_SECONDS);
  return (100 * (cpuSeconds([baton.manager.pid]) - before)) / IDLE_SECONDS;
}

/** All are put for one second, which is far enough off for the manager to be idle before it. */
async function schedules({ at_once, schedules }) {
  const baton = await startWorker("node", "work", at_once);
  const none_percent = await idleCost(baton);
  const due = new Date(1000 * Math.ceil(Date.now() / 1000 + 30 + schedules / 2000));
  const cron = `${due.getUTCSeconds()} ${due.getUTCMinutes()} ${due.getUTCHours()} * * *`;
  let next = 0;
  await Promise.all(Array.from({ length: 128 }, async () => {
    for (let n; (n = next++) < schedules; ) await baton.http.call("PUT", `/v1/schedules/s${n}`, JSON.stringify({ task: taskOf("work", { n }), cron }));
  }));
  const [idle_percent, idle_mb] = [await idleCost(baton), megabytes(baton.manager.pid)];
  assert.ok(Date.now() < due, "they were due before the manager had been idle");
  await sleep(due - Date.now());
  const runs = "SELECT count(*)::int FROM baton_runs";
  const right = `SELECT count(*)::int FROM tasks JOIN baton_runs ON task_id = id WHERE number = 0 AND result = '[{"n":' || substr(id, 2) || '}]'`;
  const count = (query) => withPostgres(baton.database, async (sql) => (await sql.query(query)).rows[0].count);
  await untilCount("schedules that have run", schedules, () => sleep(500).then(() => count(runs)));
  const all_ms = Date.now() - due;
  await sleep(2000);
  assert.deepEqual([await count(runs), await count(right)], [schedules, schedules], "schedules that have run just once");
  return { none_percent, idle_percent, idle_mb, all_ms };
}

export default {
  about: "order keys, batches beside pg-boss, events and schedules, with handlers in Node",
  sizes: {
    tasks: { full: 40_000, quick: 1000 },
    at_once: { full: 1000, quick: 200 },
    keys: { full: 10_000, quick: 250 },
    stuck: { full: 20_000, quick: 100 },
  },
  workloads: {
    order: {
      keys: (size) => ordered(size, size.keys),
      "no keys": (size) => ordered(size, 0),
      "one key stuck": (size) => ordered(size, size.keys, size.stuck),
    },
    batches: {
      Baton: async (size) => throughput(await startWorker("node", "items", 4, { order: ORDER }), size),
      "pg-boss": async (size) => throughput(await startPgBoss({ slots: 4 * BATCH, batches: 4 }), size),
    },
  },
  rows: ({ keys, stuck }) => [
    { measure: `Tasks with ${number(keys)} order keys`, of: "order/keys/rate", against: ["no keys"], atLeast: 0.7 },
    { measure: `The same, beside ${number(stuck)} behind a stuck key`, of: "order/one key stuck/rate", against: ["keys"], atLeast: 0.9 },
    { measure: `Items in batches of ${BATCH}`, of: "batches/Baton/rate", against: ["pg-boss"], atLeast: 1 },
  ],
};

export const events = {
  about: "publishing beside many waiting functions, waking them all, and many schedules",
  runs: 1,
  timeout: 1800,
  sizes: {
    at_once: { full: 1000, quick: 200 },
    samples: { full: 1000, quick: 30 },
    waiting: { full: 1_000_000, quick: 2000 },
    woken: { full: 100_000, quick: 1000 },
    schedules: { full: 100_000, quick: 500 },
  },
  workloads: {
    publishing: { none: (size) => publishing(size, 0), many: (size) => publishing(size, size.waiting) },
    waking: { Baton: waking },
    schedules: { Baton: schedules },
  },
  rows: ({ waiting, woken, schedules }) => [
    { measure: `Publishing beside ${number(waiting)} functions that wait`, of: "publishing/many/p50_ms", against: ["none"], atMost: 1.25 },
    { measure: `Publishing an event that wakes ${number(woken)}`, of: "waking/Baton/publish_ms" },
    { measure: "  until all have finished", of: "waking/Baton/all_ms" },
    { measure: "  the slowest task of another application meanwhile", of: "waking/Baton/worst_ms", under: 500 },
    { measure: `An idle manager with ${number(schedules)} schedules`, of: "schedules/Baton/idle_percent", against: { "with none": "schedules/Baton/none_percent" } },
    { measure: "  its memory", of: "schedules/Baton/idle_mb" },
    { measure: "  from their time until all have run once", of: "schedules/Baton/all_ms", under: 60_000 },
  ],
};
