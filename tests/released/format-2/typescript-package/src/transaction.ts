/** Enqueues by an INSERT on the caller's own connection, so that a task exists only if its transaction commits. */
import { isDeepStrictEqual } from "node:util";
import { Refused } from "./errors.js";
import { parse } from "./json.js";
import type { Connection } from "./options.js";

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
}

export async function insert(connection: Connection, schema: string | undefined, rows: Row[]): Promise<string[]> {
  if (typeof connection.query !== "function" || "totalCount" in connection) {
    throw new TypeError("`connection` must be a client of `pg`; a pool would commit outside the transaction");
  }
  const table = schema ? `"${schema.replaceAll('"', '""')}".tasks` : "tasks";
  const named = rows.filter((row) => row.hasGivenId);
  // First, so that a list that is refused leaves none of its tasks in the transaction.
  await refuseTakenIds(connection, table, named);
  const sql = `INSERT INTO ${table} (id, task) SELECT * FROM unnest($1::text[], $2::text[]) ON CONFLICT (id) DO NOTHING`;
  const ids = rows.map((row) => row.id);
  const { rowCount } = (await connection.query(sql, [ids, rows.map((row) => row.text)])) as { rowCount: number };
  // Another transaction may have taken an id meanwhile.
  if (rowCount < rows.length) await refuseTakenIds(connection, table, named);
  return ids;
}

/** By a query and not by a constraint, whose error would abort the caller's transaction. */
async function refuseTakenIds(connection: Connection, table: string, rows: Row[]): Promise<void> {
  if (!rows.length) return;
  const sql = `SELECT id, task, app_name, commands FROM ${table} WHERE id = ANY($1::text[])`;
  const stored = (await connection.query(sql, [rows.map((row) => row.id)])) as { rows: StoredRow[] };
  const taken = new Map(
    stored.rows.map((row) => [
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
