// Runs DBOS, which is python/dbos_peer.py, on a database of its own.
import { createDatabase, databaseUrl } from "../harness/servers.mjs";
import { runPython } from "./python.mjs";

export const dbos = async (how, count, slots) =>
  runPython("dbos_peer", [how, count, slots], { BENCH_DATABASE: databaseUrl(await createDatabase()) });
