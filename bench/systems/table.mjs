// Writes to Baton's tables while no manager is running, by copying rows that a manager wrote.
import assert from "node:assert/strict";
import { needDisk, withPostgres } from "../harness/servers.mjs";

/** About what a task takes on disk, with its index entries. */
export const ROW_BYTES = 1000;
const CHUNK = 250_000;

/** In SQL, the id of copy `n`: a UUIDv7 that sorts by `n`, and before those of today. */
export const copyId = (n) => `(lpad(to_hex(${n}), 12, '0') || '70008000000000000000')::uuid::text`;

/** The row of a task, as an object of texts by column. */
export async function readRow(sql, id) {
  const types = { getTypeParser: () => (text) => text };
  return (await sql.query({ text: "SELECT * FROM tasks WHERE id = $1", values: [id], types })).rows[0];
}

export const literal = (sql, text) => (text === null ? "NULL" : sql.escapeLiteral(text));

/** A statement that inserts copies of `row`, numbered `n` from $1 to $2. `vary` gives SQL for a column from its own. */
export function copying(sql, row, vary = {}) {
  const own = { id: () => copyId("n"), seq: () => "n", ...vary };
  const values = Object.entries(row).map(([column, text]) => (own[column] ?? String)(literal(sql, text)));
  return `INSERT INTO tasks (${Object.keys(row)})
    SELECT ${values} FROM generate_series($1::bigint, $2::bigint) n`;
}

/** Adds `count` copies of each task `id` in `models`, varied by its `vary`. `statuses` is their order in the manager's tallies. */
export async function fill(database, models, statuses) {
  const total = models.reduce((sum, { count }) => sum + count, 0);
  needDisk(total * ROW_BYTES);
  await withPostgres(database, async (sql) => {
    await sql.query("SET synchronous_commit = off; ALTER TABLE tasks SET (autovacuum_enabled = off)");
    let next = 1;
    for (const { id, count, vary } of models) {
      const statement = copying(sql, await readRow(sql, id), vary);
      for (const end = next + count; next < end; next = Math.min(next + CHUNK, end)) {
        await sql.query(statement, [next, Math.min(next + CHUNK, end) - 1]);
      }
    }
    await recount(sql, statuses);
    await sql.query("ALTER TABLE tasks RESET (autovacuum_enabled)");
  });
  await vacuum(database);
}

/** Does now what autovacuum would have done as the table grew, and would otherwise do in the middle of a trial. */
export const vacuum = (database) => withPostgres(database, (sql) => sql.query("VACUUM (ANALYZE) tasks"));

/** Row 0 of `baton_tallies` is a full tally: for each application, its count of tasks in each status. */
async function recount(sql, statuses) {
  const tally = {};
  const { rows } = await sql.query("SELECT app_name, status, count(*)::int FROM tasks GROUP BY 1, 2");
  for (const { app_name, status, count } of rows) {
    (tally[app_name] ??= { tasks: statuses.map(() => 0) }).tasks[statuses.indexOf(status)] = count;
  }
  await sql.query("TRUNCATE baton_tallies");
  await sql.query("INSERT INTO baton_tallies (number, body) VALUES (0, $1)", [JSON.stringify(tally)]);
}

/** Checks that both the manager and the table have at least `count` tasks in `status`. */
export async function assertHolds(baton, status, count) {
  const query = "SELECT count(*)::int FROM tasks WHERE app_name = $1 AND status = $2";
  const { rows } = await withPostgres(baton.database, (sql) => sql.query(query, [baton.apps[0], status]));
  const counted = (await baton.counts())[status];
  assert(
    counted >= count && rows[0].count >= count,
    `${status}: ${counted} counted, ${rows[0].count} stored, not ${count}`,
  );
}
