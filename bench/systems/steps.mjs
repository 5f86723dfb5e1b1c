// Checks the steps that Baton has stored.
import assert from "node:assert/strict";
import { withPostgres } from "../harness/servers.mjs";

/** Every task in the table must have `each` steps, and each step the task's own `{n}` as its result. */
export async function assertSteps(baton, each) {
  const query = `SELECT (SELECT count(*) FROM tasks)::int AS tasks, count(*)::int AS sound
    FROM baton_steps s JOIN tasks t ON t.id = s.task_id
    WHERE s.result::jsonb -> 'n' = t.commands::jsonb #> '{0,params,n}'`;
  const [{ tasks, sound }] = (await withPostgres(baton.database, (sql) => sql.query(query))).rows;
  assert(tasks > 0, "no task is stored");
  assert.equal(sound, tasks * each, "steps stored with the right result");
}
