// Baton as its users run it: `baton worker` with one process, a retention, and tasks enqueued through a library.
import assert from "node:assert/strict";
import { copyFileSync, existsSync, mkdirSync, symlinkSync } from "node:fs";
import { createRequire } from "node:module";
import { atDistance } from "../harness/distance.mjs";
import { launch } from "../harness/processes.mjs";
import { APP } from "./baton.mjs";
import { AS_USED, joined, MANAGER, startManager } from "./daemons.mjs";
import { sdk } from "./other_build.mjs";
import { pythonEnvironment } from "./python.mjs";

const library = () => `${sdk()}/typescript`;

export function nodeTarget() {
  const directory = process.env.BENCH_SCRATCH;
  if (!existsSync(`${directory}/node_modules`)) {
    mkdirSync(`${directory}/node_modules`);
    symlinkSync(library(), `${directory}/node_modules/baton-tasks`);
    copyFileSync(new URL("../node/baton_app.mjs", import.meta.url), `${directory}/baton_app.mjs`);
  }
  return "baton_app.mjs";
}

/** `language` is "python" or "node". */
export function launchWorker(language, slots, args = []) {
  const target = language === "node" ? nodeTarget() : "baton_app:app";
  const env = { ...pythonEnvironment(), BATON_REDIS_URL: process.env.BENCH_REDIS, BATON_MANAGER_NAMESPACE: MANAGER };
  return launch(`${process.env.BENCH_BIN}/baton`, ["worker", target, "--processes=1", `--concurrency=${slots}`, ...args], env);
}

/** Makes `baton` submit through the TypeScript library. */
export function throughLibrary(baton, order, optionsOf) {
  const app = new (createRequire(import.meta.url)(library()).Baton)(APP, { url: baton.url });
  const task = app.remote(baton.method);
  const note = (first, handles) => baton.acknowledged(first, JSON.stringify({ ids: handles.map(({ id }) => id) }));
  return Object.assign(baton, {
    app,
    async submit(first, count) {
      note(first, await app.enqueueAll(Array.from({ length: count }, (_, index) => task.prepare({ n: first + index, order }, optionsOf?.(first + index)))));
    },
    async roundTrip(n) {
      const handle = await task.enqueue({ n, order });
      assert.deepEqual(await handle.result(), { n });
      note(n, [handle]);
    },
  });
}

/** A manager and a worker, as a system for the workloads. */
export async function startWorker(language, method, slots, { order, optionsOf } = {}) {
  const baton = await startManager({ method, apps: [APP], settings: AS_USED.settings });
  baton.executors.push(launchWorker(language, slots));
  await joined(baton, 1);
  baton.url = await atDistance(baton.url);
  return throughLibrary(baton, order, optionsOf);
}
