// The least that PostgreSQL needs to insert and complete Baton's rows.
import assert from "node:assert/strict";
import { withPostgres } from "../harness/servers.mjs";
import { timed } from "../harness/timing.mjs";
import { BATCH, ORDER } from "../harness/workloads.mjs";
import { taskOf } from "./baton.mjs";
import { AS_USED, addExecutors, startManager, stopBaton } from "./daemons.mjs";
import { copyId, copying, literal, readRow } from "./table.mjs";

/** One task's row as a manager wrote it: when it was queued, and when it had finished. */
async function realRows(size) {
  const baton = await startManager(AS_USED);
  const { id } = await baton.http.post("/v1/tasks", taskOf("echo", { n: size.tasks, order: ORDER }));
  const read = () => withPostgres(baton.database, (sql) => readRow(sql, id));
  const queued = await read();
  await addExecutors(baton, size);
  await baton.completed(1);
  await stopBaton(baton);
  return { database: baton.database, queued, finished: await read() };
}

/** On one connection, with the rows made in the server: an insert and an update for each batch, each committed. */
export async function floor(size) {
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
