// Starts Baton's programs, with their default settings but for the executor's `concurrency`.
import { writeFileSync } from "node:fs";
import { freePort, launch } from "../harness/processes.mjs";
import { createDatabase, databaseUrl } from "../harness/servers.mjs";
import { until } from "../harness/timing.mjs";
import { ORDER } from "../harness/workloads.mjs";
import { APP, Baton } from "./baton.mjs";
import { Http } from "./http.mjs";

export const MANAGER = "manager";
/** The options with which Baton is compared with its peers. */
export const AS_USED = { order: ORDER, settings: { retention: "1h" } };
let configs = 0;

/** Gives the arguments that name a new config file. */
export function config(name, topic, services) {
  const file = `${process.env.BENCH_SCRATCH}/${configs++}.yaml`;
  const streams = [
    { cls: "RedisTransportService", settings: { url: process.env.BENCH_REDIS, cluster: "BENCH_CLUSTER" in process.env } },
    { cls: "RedisStreamRPCClient" },
    { cls: "RedisListener", settings: { topic } },
  ];
  writeFileSync(file, JSON.stringify({ main: { name }, services: [...streams, ...services] }));
  return ["--config", file];
}

const daemon = (program, ...rest) => launch(`${process.env.BENCH_BIN}/${program}`, config(...rest));

async function connect(port, options) {
  const http = new Http(port, options.token);
  await until("the manager to be ready", () => http.call("GET", "/readyz").catch(() => false));
  return new Baton({ ...options, http, before: (await http.get("/v1/stats")).tasks });
}

export const joined = (baton, count) =>
  until(`${count} executors to join`, async () => (await baton.http.get("/v1/executors")).executors.length >= count);

/** A manager with no executor, on `options.database` or a fresh one, with `options.name`, `.settings`, `.token` and `.pooler`. The other options are those of `Baton`. */
export async function startManager(options = {}) {
  const [database, port] = [options.database ?? (await createDatabase()), await freePort()];
  const manager = daemon("baton-manager", options.name ?? MANAGER, "manager", [
    { cls: "DatabaseService", settings: { url: (await options.pooler?.(database)) ?? databaseUrl(database) } },
    { cls: "HttpService", settings: { listen: `127.0.0.1:${port}`, token: options.token } },
    { cls: "TaskManager", settings: options.settings },
  ]);
  return Object.assign(await connect(port, { ...options, database }), { manager, url: `http://127.0.0.1:${port}`, executors: [] });
}

export async function addExecutors(baton, { slots }, { each = 1 } = {}) {
  const settings = { manager_namespace: MANAGER, concurrency: slots };
  for (const app of baton.apps.flatMap((name) => Array(each).fill(name))) {
    baton.executors.push(daemon("baton-executor", app, "executor", [{ cls: "TaskExecutor", settings }]));
  }
  await joined(baton, baton.executors.length);
  return baton;
}

export const startBaton = async (size, options) => addExecutors(await startManager(options), size, options);

/** Its processes, for `costs`. An executor's time includes that of its workers. */
export const processesOf = ({ manager, executors }) => ({ manager: [manager.pid], executors: executors.map(({ pid }) => pid) });

/** Leaves the database with no executor enrolled and no lease held, so that the next manager starts at once. */
export async function stopBaton(baton) {
  await Promise.all(baton.executors.map((executor) => executor.stop()));
  await until("the executors to leave", async () => !(await baton.http.get("/v1/executors")).executors.length);
  await baton.manager.stop();
}

export async function startEmbedded({ slots }) {
  const port = await freePort();
  launch(`${process.env.BENCH_BIN}/baton`, ["dev", "--listen", `127.0.0.1:${port}`, "--concurrency", String(slots)]);
  const baton = await connect(port, { apps: [APP] });
  await joined(baton, 1);
  return baton;
}
