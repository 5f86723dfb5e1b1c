import assert from "node:assert/strict";
import { withPostgres } from "../harness/servers.mjs";
import { timed } from "../harness/timing.mjs";
import { BATCH, throughput } from "../harness/workloads.mjs";
import { taskOf } from "../systems/baton.mjs";
import { addExecutors, startBaton, startManager, stopBaton } from "../systems/daemons.mjs";
import { copyId, copying, literal, readRow } from "../systems/table.mjs";

/** One task's row as a manager wrote it: when it was queued, and when it had finished. */
async function realRows(size) {
  const baton = await startManager();
  const { id } = await baton.http.post("/v1/tasks", taskOf("echo", { n: size.tasks }));
  const read = () => withPostgres(baton.database, (sql) => readRow(sql, id));
  const queued = await read();
  await addExecutors(baton, size);
  await baton.completed(1);
  await stopBaton(baton);
  return { database: baton.database, queued, finished: await read() };
}

/** On one connection, with the rows made in the server: an insert and an update for each batch, each committed. */
async function floor(size) {
  const { database, queued, finished } = await realRows(size);
  assert.deepEqual([queued.status, finished.status], ["QUEUED", "FINISHED"]);
  return withPostgres(database, async (sql) => {
    const changes = Object.entries(finished).filter(([column, text]) => text !== queued[column]);
    const insert = copying(sql, queued);
    const complete = `UPDATE tasks SET ${changes.map(([column, text]) => `${column} = ${literal(sql, text)}`)}
      WHERE id BETWEEN ${copyId("$1::bigint")} AND ${copyId("$2::bigint")}`;
    await sql.query("TRUNCATE tasks; SET enable_seqscan = off; SET jit = off");
    const millis = await timed(async () => {
      for (let first = 1; first <= size.tasks; first += BATCH) {
        const batch = [first, Math.min(first + BATCH - 1, size.tasks)];
        await sql.query(insert, batch);
        await sql.query(complete, batch);
      }
    });
    const { rows } = await sql.query("SELECT count(*)::int FROM tasks WHERE result = $1", [finished.result]);
    assert.equal(rows[0].count, size.tasks, "rows completed");
    return { rate: (size.tasks / millis) * 1000 };
  });
}

export default {
  about: "the least that PostgreSQL needs to insert and complete the same rows",
  sizes: { tasks: { full: 100_000, quick: 1500 } },
  workloads: {
    throughput: { Baton: async (size) => throughput(await startBaton(size), size), "PostgreSQL alone": floor },
  },
  rows: () => [{ measure: "Throughput, beside the floor", of: "throughput/Baton/rate", against: ["PostgreSQL alone"] }],
};
