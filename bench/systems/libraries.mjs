// Baton as its users run it: `baton worker` with one process, a retention, and tasks enqueued through a library.
import { copyFileSync, mkdirSync, symlinkSync } from "node:fs";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { launch } from "../harness/processes.mjs";
import { APP } from "./baton.mjs";
import { joined, MANAGER, startManager } from "./daemons.mjs";
import { pythonEnvironment, runPython } from "./python.mjs";

const library = fileURLToPath(new URL("../../sdk/typescript", import.meta.url));

function nodeTarget() {
  const directory = process.env.BENCH_SCRATCH;
  mkdirSync(`${directory}/node_modules`);
  symlinkSync(library, `${directory}/node_modules/baton-tasks`);
  copyFileSync(new URL("../node/baton_app.mjs", import.meta.url), `${directory}/baton_app.mjs`);
  return "baton_app.mjs";
}

/** `language` is "python" or "node". The system that it gives submits through the TypeScript library. */
export async function startWorker(language, method, slots) {
  const baton = await startManager({ method, apps: [APP], settings: { retention: "1h" } });
  const target = language === "node" ? nodeTarget() : "baton_app:app";
  const env = { ...pythonEnvironment(), BATON_REDIS_URL: process.env.BENCH_REDIS, BATON_MANAGER_NAMESPACE: MANAGER };
  const args = ["worker", target, "--processes=1", `--concurrency=${slots}`];
  baton.executors.push(launch(`${process.env.BENCH_BIN}/baton`, args, env));
  await joined(baton, 1);

  const app = new (createRequire(import.meta.url)(library).Baton)(APP, { url: baton.url });
  const task = app.remote(method);
  return Object.assign(baton, {
    app,
    async submit(first, count) {
      const handles = await app.enqueueAll(Array.from({ length: count }, (_, index) => task.prepare({ n: first + index })));
      baton.acknowledged(first, JSON.stringify({ ids: handles.map((handle) => handle.id) }));
    },
  });
}

/** The figures of a Python client. */
export const pythonClient = ({ url, method }, workload, count) =>
  runPython("baton_app", [workload, method, count], { BATON_URL: url });

/** The same, beside a new Python worker. */
export const fromPython = async (workload, method, count, slots) =>
  pythonClient(await startWorker("python", method, slots), workload, count);
