// Baton and its peers in Python. Each starts one worker process, and gives the figures of a client in another.
//
// `handler` has the `method` of python/work.py that the tasks name, and the worker's `slots`.
import { createDatabase, databaseUrl, withPostgres } from "../harness/servers.mjs";
import { until } from "../harness/timing.mjs";
import { startCelery } from "./celery.mjs";
import { startWorker } from "./libraries.mjs";
import { launchPython, runPython } from "./python.mjs";

const environment = ({ method, slots }) => ({ BENCH_METHOD: method, BENCH_SLOTS: String(slots) });

/** The client alone, for a worker that is running. */
export const batonClient = ({ url, method }, workload, seconds, slots) =>
  runPython("baton_app", [workload, seconds], { BATON_URL: url, ...environment({ method, slots }) });

export const baton = async (workload, seconds, { method, slots }) =>
  batonClient(await startWorker("python", method, slots), workload, seconds, slots);

export function celery(workload, seconds, handler) {
  startCelery("celery_peer", handler.slots, handler.pool, environment(handler));
  return runPython("celery_peer", [workload, seconds], environment(handler));
}

export function dramatiq(workload, seconds, handler) {
  // An idle worker polls, with pauses of up to its timeout.
  const env = { ...environment(handler), dramatiq_queue_prefetch: "2000", dramatiq_worker_timeout: String(handler.pause ?? 100) };
  const [module, ...args] = handler.pool === "gevent" ? ["gevent.monkey", "--module", "dramatiq"] : ["dramatiq"];
  launchPython(module, [...args, "dramatiq_peer", "--processes=1", `--threads=${handler.slots}`], env);
  return runPython("dramatiq_peer", [workload, seconds], env);
}

export function taskiq(workload, seconds, handler) {
  const limits = [`--max-async-tasks=${handler.slots}`, `--max-prefetch=${handler.slots}`];
  const args = ["worker", "taskiq_peer:broker", "--workers=1", "--no-parse", "--log-level=ERROR", ...limits];
  launchPython("taskiq", args, environment(handler));
  return runPython("taskiq_peer", [workload, seconds], environment(handler));
}

export async function dbos(workload, seconds, handler) {
  const database = await createDatabase();
  const env = { ...environment(handler), BENCH_DATABASE: databaseUrl(database) };
  if (handler.isDirect) return runPython("dbos_peer", [workload, seconds], { ...env, BENCH_DIRECT: "1" });
  launchPython("dbos_peer", ["worker"], env);
  // The worker makes the tables.
  const hasQueue = (sql) => sql.query("SELECT FROM dbos.queues").then(({ rowCount }) => rowCount, () => 0);
  await withPostgres(database, (sql) => until("the worker to start", () => hasQueue(sql)));
  return runPython("dbos_peer", [workload, seconds], env);
}
