import assert from "node:assert/strict";
import { megabytes } from "../harness/processes.mjs";
import { withPostgres, withRedis } from "../harness/servers.mjs";
import { onSchedule, percentile, timed, until } from "../harness/timing.mjs";
import { APP, taskOf } from "../systems/baton.mjs";
import { MANAGER, startBaton } from "../systems/daemons.mjs";

const MIB = 1 << 20;
const PROBE_EVERY = 10;

const text = (bytes) => "x".repeat(Math.ceil(bytes));
const list = (count, make) => Array.from({ length: Math.ceil(count) }, (_, index) => make(index));
const echo = (params) => ({ method: "echo", params });
const ofStages = (commands, more) => ({ app_name: APP, commands, ...more });
const ofBytes = (bytes, more) => taskOf("echo", 1, { meta: text(bytes), ...more });
const mapOf = (items, commands, more) => taskOf("_MAP_", { items, commands }, more);
const encode = (value) => Buffer.from(JSON.stringify(value));

/** Waits for a task without reading its values, which could hold up the other tasks' client. */
async function ended(baton, id) {
  const query = "SELECT status, left(error, 300) AS error FROM tasks WHERE id = $1 AND exit_code IS NOT NULL";
  let row;
  await withPostgres(baton.database, (sql) => until(`${id} to end`, async () => (row = (await sql.query(query, [id])).rows[0])));
  return row;
}

/** The three ways in. Each prepares a task, and gives a function that sends it and gives why it was refused, if it was. */
const ways = {
  HTTP(baton, task) {
    const body = encode(task);
    return async () => {
      const reply = await baton.http.request("POST", "/v1/tasks", body);
      return reply.status >= 400 ? `${reply.body}` : undefined;
    };
  },
  async SQL(baton, task) {
    // The time that PostgreSQL takes to store the row is the application's.
    const insert = "INSERT INTO tasks (id, task) VALUES ($1, $2)";
    await withPostgres(baton.database, (sql) => sql.query(insert, [task.id, JSON.stringify(task)]));
    return async () => (await ended(baton, task.id)).error;
  },
  stream(baton, task) {
    const body = encode({ jsonrpc: "2.0", method: "create_task", params: task });
    return async () => {
      await withRedis(process.env.BENCH_REDIS, (redis) => redis.xadd(`dev.${MANAGER}.manager`, "*", "rpc", body));
      return (await ended(baton, task.id)).error;
    };
  },
};

/** For each limit on one task, a task that is `times` as large as it allows. */
const limits = {
  "4 MiB": (times) => ofBytes(times * 4 * MIB),
  "1000 stages": (times) => ofStages(list(times * 1000, () => echo(1))),
  "64 levels": (times) => taskOf("echo", JSON.parse(`${"[".repeat(times * 64)}${"]".repeat(times * 64)}`)),
  "100000 subtasks": (times) => mapOf(list(times * 100_000, () => 0), [echo(1)]),
  "10000 ids": (times) => taskOf("echo", 1, { depends_on: list(times * 10_000, () => "first") }),
  "255 bytes": (times) => taskOf("echo", 1, { group: text(times * 255) }),
};

/** The slowest refusal, of every limit by every way in. Just under each limit, the task finishes. */
async function everyLimit(baton) {
  await baton.finish(taskOf("echo", 1, { id: "first" }));
  const refusals = [];
  for (const [limit, make] of Object.entries(limits)) {
    for (const [way, prepare] of Object.entries(ways)) {
      for (const times of [0.95, 1.05, limit === "4 MiB" ? 25 : 10]) {
        const task = { id: `${limit} ${way} ${times}`, ...make(times) };
        const send = await prepare(baton, task);
        const began = performance.now();
        const refusal = await send();
        if (times < 1) assert.equal(refusal ?? (await ended(baton, task.id)).error, null, task.id);
        else assert.match(refusal ?? "", /limit|255 bytes/, task.id);
        if (times > 1) refusals.push(performance.now() - began);
      }
    }
  }
  return { refusal_ms: Math.max(...refusals), peak_mb: megabytes(baton.manager.pid, "VmHWM") };
}

/** Prepares a request, and gives a function that sends it and waits for its last task. */
function submission(baton, tasks, status = "FINISHED") {
  const send = ways.HTTP(baton, [...tasks.slice(0, -1), { ...tasks.at(-1), id: "last" }]);
  return async () => {
    assert.equal(await send(), undefined);
    assert.equal((await ended(baton, "last")).status, status);
  };
}

/** Each prepares its work, for `part` of its full size, and gives a function that does it. */
const workloads = {
  "A request of 64 MiB": (baton, part) => submission(baton, list(part * 9990, () => ofBytes(6600))),
  "A map over 18,000 URLs in kws": (baton, part) => {
    const urls = list(part * 18_000, (n) => `https://example.com/${text(35)}/${n}`);
    return submission(baton, [mapOf("[kws.urls]", [echo("[index]")], { kws: { urls } })]);
  },
  "1,500 tasks that read from one result of 2 MB": (baton, part) => {
    const source = taskOf("echo", { n: 1, rest: text(2e6) }, { id: "source" });
    return submission(baton, [source, ...list(part * 1500, () => taskOf("echo", "[deps.0.n]", { depends_on: ["source"] }))]);
  },
  "A map of 150 results of 4 MB, which fails": (baton, part) =>
    submission(baton, [mapOf(list(part * 150, () => 0), [echo("[kws.large]")], { kws: { large: text(4e6) } })], "FAILED"),
  "500 results of 60 kB with timers between": (baton, part) => {
    const pairs = list(part * 500, () => [echo("[kws.large]"), { method: "_TIMER_", params: { timer: 0 } }]);
    return submission(baton, [ofStages(pairs.flat(), { kws: { large: text(60_000) } })]);
  },
  "Results of 64 MiB in one task": (baton, part) =>
    submission(baton, [ofStages(list(16, () => echo("[kws.large]")), { kws: { large: text(part * 4.1e6) } })]),
  "1,000 unread messages of 4 kB": async (baton, part) => {
    await baton.http.post("/v1/tasks", taskOf("echo", 1, { id: "idle", enabled: false }));
    return async () => {
      for (const message of list(part * 1000, (n) => text(4000) + n)) await baton.http.post("/v1/tasks/idle/message", message);
    };
  },
  "Lists of 50 tasks with results of 4 MB": async (baton, part) => {
    for (const task of list(part * 50, () => taskOf("echo", text(4e6), { group: "large" }))) await baton.finish(task);
    return async () => {
      for (const path of ["/tasks?", "/v1/tasks?brief=true&", "/v1/tasks?"]) await baton.http.call("GET", `${path}group=large`);
    };
  },
  "2,000 deletions that a foreign key forbids": async (baton, part) => {
    await baton.load(part * 2000, (n) => taskOf("_TIMER_", { timer: 0 }, { id: `kept ${n}`, app_name: "kept" }));
    const orders = "CREATE TABLE orders (id text REFERENCES tasks); INSERT INTO orders SELECT id FROM tasks; CREATE INDEX ON orders (id)";
    await withPostgres(baton.database, (sql) => sql.query(orders));
    return async () => {
      await baton.http.post("/v1/purge", { app_name: "kept" });
      const reported = `baton_manager_set_aside ${Math.ceil(part * 2000)}\n`;
      await until("all to be reported", async () => (await baton.http.call("GET", "/metrics")).includes(reported));
    };
  },
};

/** The work's time, the manager's memory, and the latency of another application's tasks meanwhile. */
async function measure(prepare, part, size) {
  const baton = await startBaton(size, { apps: ["bystander", APP] });
  baton.apps = ["bystander"];
  const work = await prepare(baton, part * size.percent / 100);
  let going = true;
  const [task_ms, times] = await Promise.all([
    timed(work).finally(() => (going = false)),
    onSchedule(PROBE_EVERY, () => going, () => baton.roundTrip(baton.submitted++)),
  ]);
  await baton.verify(baton.submitted);
  return { task_ms, p99_ms: percentile(times, 0.99), peak_mb: megabytes(baton.manager.pid, "VmHWM") };
}

const trialsOf = (prepare) => ({
  all: (size) => measure(prepare, 1, size),
  "a tenth": (size) => measure(prepare, 0.1, size),
});

export default {
  about: "tasks at and past each limit, with the manager's memory and another application's latency meanwhile",
  sizes: { percent: { full: 100, quick: 10 } },
  runs: 1,
  workloads: {
    limits: { all: async (size) => everyLimit(await startBaton(size)) },
    ...Object.fromEntries(Object.entries(workloads).map(([name, prepare]) => [name, trialsOf(prepare)])),
  },
  rows: () => [
    { measure: "The slowest refusal, by HTTP, SQL or stream", of: "limits/all/refusal_ms", under: 1000 },
    { measure: "  the manager's peak memory", of: "limits/all/peak_mb", under: 512 },
    ...Object.keys(workloads).flatMap((name) => [
      { measure: name, of: `${name}/all/task_ms`, against: ["a tenth"], atMost: 12 },
      { measure: "  the manager's peak memory", of: `${name}/all/peak_mb`, under: 512 },
      { measure: "  another application's p99", of: `${name}/all/p99_ms`, under: 500 },
    ]),
  ],
};
