/** Sends each of an application's tasks its way: to the manager, into the caller's transaction, or to a test. */
import type { Backend } from "./backend.js";
import { refuseChange } from "./checking.js";
import { inRequests, Manager } from "./manager.js";
import { insert, type Row } from "./transaction.js";

export interface BatonSettings {
  /** By default BATON_URL, or else http://127.0.0.1:7420. */
  url?: string;
  /** By default BATON_TOKEN. */
  token?: string;
  /** For how many seconds a manager that is away is tried again; 30 by default. */
  retryFor?: number;
  /** The manager's PostgreSQL schema, for tasks that are enqueued in a transaction. */
  schema?: string;
}

export class Outlet {
  /** While it is set, it gets every task. */
  test: Backend | undefined;
  #manager: Manager | undefined;
  readonly #settings: BatonSettings;

  constructor(settings: BatonSettings) {
    this.#settings = settings;
  }

  get backend(): Backend {
    if (this.test) return this.test;
    // Made on first use, since an application may set BATON_URL after it has imported its tasks.
    this.#manager ??= new Manager(this.#settings.url, this.#settings.token, this.#settings.retryFor ?? 30);
    return this.#manager;
  }

  async store(rows: Row[]): Promise<string[]> {
    refuseChange();
    const ids: string[][] = [];
    for (const group of byConnection(rows)) {
      const connection = this.test ? undefined : group[0]?.connection;
      for (const part of inRequests(group, (row) => [1, Buffer.byteLength(row.text)])) {
        ids.push(
          await (connection
            ? insert(connection, this.#settings.schema, part)
            : this.backend.submit(
                part.map((row) => row.text),
                part.some((row) => row.hasGivenId),
              )),
        );
      }
    }
    return ids.flat();
  }
}

function byConnection(rows: Row[]): Row[][] {
  const groups: Row[][] = [];
  for (const row of rows) {
    const last = groups.at(-1);
    if (last && last[0]?.connection === row.connection) last.push(row);
    else groups.push([row]);
  }
  return groups;
}
