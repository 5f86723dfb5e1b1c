// pg-boss as a system for the workloads. Its handler takes a batch of jobs, and each job's result is kept.
import assert from "node:assert/strict";
import { connectPostgres, createDatabase, databaseUrl, installed } from "../harness/servers.mjs";
import { sleep } from "../harness/timing.mjs";
import { ORDER } from "../harness/workloads.mjs";
import { Counter, apart, together } from "./apart.mjs";

const QUEUE = "bench";

function connect(database, settings) {
  const boss = new (installed("pg-boss").PgBoss)({ connectionString: databaseUrl(database), max: 20, schedule: false, ...settings });
  return boss.start();
}

export async function startWorker({ database, slots, batches, waitMs }) {
  const done = new Counter();
  async function echo({ id, data: { n } }) {
    if (waitMs) await sleep(waitMs);
    done.add();
    return { id, status: "completed", output: { n } };
  }
  const boss = await connect(database, { useListenNotify: true });
  const fetching = { batchSize: Math.ceil(slots / batches), localConcurrency: batches, burstWhenBatchFull: true };
  const polling = { pollingIntervalSeconds: 0.5, notifyPollingIntervalSeconds: 0.5 };
  await boss.work(QUEUE, { ...fetching, ...polling, perJobResults: true }, (jobs) => Promise.all(jobs.map(echo)));
  return { completed: (total) => done.reached(total) };
}

/** The worker's `slots` are split among `batches` loops. */
export async function startPgBoss({ oneAtATime = false, slots = 1, batches = 1, waitMs = 0 }) {
  const database = await createDatabase();
  const boss = await connect(database, { supervise: false });
  await boss.createQueue(QUEUE, { notify: true });
  const worker = await (oneAtATime ? together : apart)(import.meta.url, { database, slots, batches, waitMs });
  const sql = await connectPostgres(database);
  const count = async (where) => (await sql.query(`SELECT count(DISTINCT data->'n')::int FROM pgboss.job WHERE ${where}`)).rows[0].count;
  const job = (n) => ({ data: { n, order: ORDER } });
  return {
    submitted: 0,
    submit: (first, size) => boss.insert(QUEUE, Array.from({ length: size }, (_, index) => job(first + index))),
    /** A handler returns before its result is committed. */
    async completed(total) {
      await worker("completed", total);
      while ((await sql.query("SELECT FROM pgboss.job WHERE state = 'active' LIMIT 1")).rowCount);
    },
    async roundTrip(n) {
      const id = await boss.send(QUEUE, job(n).data);
      await worker("completed", n + 1);
      while ((await boss.getJobById(QUEUE, id)).output?.n !== n);
    },
    async verify(total) {
      assert.equal(await count("state = 'completed' AND output->'n' = data->'n'"), total, "jobs stored with the right result");
    },
  };
}
