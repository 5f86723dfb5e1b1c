// Graphile Worker as a system for the workloads. It deletes a finished job, and keeps no result or history.
import assert from "node:assert/strict";
import { connectPostgres, createDatabase, databaseUrl, installed } from "../harness/servers.mjs";
import { sleep } from "../harness/timing.mjs";
import { ORDER } from "../harness/workloads.mjs";
import { Counter, apart, together } from "./apart.mjs";

/** Batching is for throughput; it slows a job that comes alone. */
function settings({ database, oneAtATime, slots, queued }) {
  const batching = { localQueue: { size: queued }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
  const worker = { connectionString: databaseUrl(database), concurrentJobs: slots, maxPoolSize: 26 };
  const logger = new (installed("graphile-worker").Logger)(() => () => {});
  return { logger, preset: { worker: oneAtATime ? worker : { ...worker, ...batching } } };
}

export async function startWorker(options) {
  const [seen, done] = [new Set(), new Counter()];
  async function echo({ n }) {
    if (options.waitMs) await sleep(options.waitMs);
    seen.add(n);
  }
  const runner = await installed("graphile-worker").run({ ...settings(options), taskList: { echo }, noHandleSignals: true });
  runner.events.on("job:complete", () => done.add());
  return { completed: (total) => done.reached(total), seen: () => seen.size };
}

/** `queued` is how many jobs the worker fetches ahead. */
export async function startGraphile({ oneAtATime = false, inTransaction = false, slots = 24, queued = 500, waitMs = 0 } = {}) {
  const options = { database: await createDatabase(), oneAtATime, slots, queued, waitMs };
  const utils = await installed("graphile-worker").makeWorkerUtils(settings(options));
  await utils.migrate();
  const worker = await (oneAtATime ? together : apart)(import.meta.url, options);
  const sql = await connectPostgres(options.database);
  const left = { name: "left", text: "SELECT 1 FROM graphile_worker._private_jobs WHERE id > $1 ORDER BY id LIMIT 1" };

  /** Its event comes before the job's deletion is committed. Jobs up to the id `after` are known to be gone. */
  async function completed(total, after = 0) {
    await worker("completed", total);
    while ((await sql.query({ ...left, values: [after] })).rowCount);
  }
  const job = (n) => ({ identifier: "echo", payload: { n, order: ORDER } });
  async function add(payload) {
    if (!inTransaction) return utils.addJob("echo", payload);
    await sql.query("BEGIN");
    const { rows } = await sql.query("SELECT id FROM graphile_worker.add_job('echo', $1)", [payload]);
    await sql.query("COMMIT");
    return rows[0];
  }
  return {
    submitted: 0,
    completed,
    submit: (first, count) => utils.addJobs(Array.from({ length: count }, (_, index) => job(first + index))),
    roundTrip: async (n) => completed(n + 1, (await add({ n, order: ORDER })).id - 1),
    verify: async (total) => assert.equal(await worker("seen"), total, "different jobs that ran"),
  };
}
