import assert from "node:assert/strict";
import { connectPostgres, withPostgres } from "../harness/servers.mjs";
import { ORDER, latency, throughput } from "../harness/workloads.mjs";
import { startGraphile } from "../systems/graphile.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { GRAPHILE } from "./node.mjs";

const start = (slots) => startWorker("node", "work", slots, { order: ORDER });

async function inTransaction(size) {
  const baton = await start(size.slots);
  const [task, connection] = [baton.app.remote("work"), await connectPostgres(baton.database)];
  async function roundTrip(n) {
    await connection.query("BEGIN");
    const handle = await task.enqueue({ n, order: ORDER }, { connection });
    await connection.query("COMMIT");
    assert.deepEqual(await handle.result(), { n });
    baton.acknowledged(n, JSON.stringify({ ids: [handle.id] }));
  }
  return latency(Object.assign(baton, { roundTrip }), size);
}

/** All of the database's growth counts: indexes, free room in pages, and the other tables. */
async function kept(size) {
  const baton = await start(size.at_once);
  const query = "SELECT pg_database_size(current_database()) AS bytes";
  const bytes = () => withPostgres(baton.database, async (sql) => Number((await sql.query(query)).rows[0].bytes));
  const before = await bytes();
  await throughput(baton, size);
  return { kept_bytes: ((await bytes()) - before) / baton.submitted };
}

export default {
  about: "what one task costs: its wait in a transaction and its bytes",
  sizes: {
    tasks: { full: 40_000, quick: 1000 },
    at_once: { full: 1000, quick: 200 },
    samples: { full: 200, quick: 10 },
  },
  workloads: {
    transaction: {
      Baton: inTransaction,
      [GRAPHILE]: async (size) => latency(await startGraphile({ oneAtATime: true, inTransaction: true }), size),
    },
    disk: { Baton: kept },
  },
  rows: () => [
    { measure: "Node, a transaction's start to the result, p50", of: "transaction/Baton/p50_ms", against: [GRAPHILE], atMost: 3 },
    { measure: "Disk for a task with a small result", of: "disk/Baton/kept_bytes", under: 1400 },
  ],
};
