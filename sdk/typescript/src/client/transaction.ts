/** Enqueues by an INSERT on the caller's own connection, so that a task exists only if its transaction commits. */
import { isDeepStrictEqual } from "node:util";
import { Refused } from "../errors.js";
import { parse } from "../json.js";
import { type Connection, type Query, queryOn } from "./databases.js";

export type { Connection };

export interface Row {
  id: string;
  /** The caller chose it, so another task may have it. */
  hasGivenId: boolean;
  text: string;
  connection: Connection | undefined;
}

/** The manager moves `task` into the other columns once it has read it. */
interface StoredRow {
  id: string;
  task: string | null;
  app_name: string | null;
  commands: string;
  status: string;
  cron: string | null;
}

export async function insert(connection: Connection, schema: string | undefined, rows: Row[]): Promise<string[]> {
  const query = queryOn(connection);
  const table = schema ? `"${schema.replaceAll('"', '""')}".tasks` : "tasks";
  const named = rows.filter((row) => row.hasGivenId);
  // First, so that a list that is refused leaves none of its tasks in the transaction.
  await refuseTakenIds(query, table, named);
  // As JSON, since libraries differ in how they send an array.
  const given = "SELECT * FROM json_to_recordset($1::text::json) AS given (id text, task text)";
  const values = JSON.stringify(rows.map(({ id, text }) => ({ id, task: text })));
  await query(`INSERT INTO ${table} (id, task) ${given} ON CONFLICT (id) DO NOTHING`, values);
  // Another transaction may have taken an id meanwhile.
  await refuseTakenIds(query, table, named);
  return rows.map((row) => row.id);
}

/** By a query and not by a constraint, whose error would abort the caller's transaction. */
async function refuseTakenIds(query: Query, table: string, rows: Row[]): Promise<void> {
  if (!rows.length) return;
  const ids = "ARRAY(SELECT json_array_elements_text($1::text::json))";
  const sql = `SELECT id, task, app_name, commands, status, cron FROM ${table} WHERE id = ANY(${ids})`;
  const stored = (await query(sql, JSON.stringify(rows.map((row) => row.id)))) as StoredRow[];
  const ended = stored.find((row) => row.cron && row.status === "CANCELLED");
  if (ended) throw new Refused(409, `id: the schedule \`${ended.id}\` is cancelled; enqueue it outside a transaction`);
  const taken = new Map(
    stored.map((row) => [
      row.id,
      row.task ?? `{"app_name":${JSON.stringify(row.app_name)},"commands":${row.commands}}`,
    ]),
  );
  for (const { id, text } of rows) {
    const earlier = taken.get(id);
    if (earlier === undefined) taken.set(id, text);
    else if (!isSameWork(earlier, text)) throw new Refused(409, `id: a different task already has the id \`${id}\``);
  }
}

/** Options are left out, since the manager has filled in defaults among those that it stores. */
function isSameWork(first: string, second: string): boolean {
  const workOf = (text: string) => {
    const task = parse(text) as { app_name?: string; commands: { method: string; params?: unknown }[] };
    return [task.app_name, task.commands.map(({ method, params = {} }) => [method, params])];
  };
  try {
    return isDeepStrictEqual(workOf(first), workOf(second));
  } catch {
    // A row that was inserted by hand can hold anything.
    return false;
  }
}
