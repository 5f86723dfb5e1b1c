import { costs } from "../harness/workloads.mjs";
import { processesOf, startBaton } from "../systems/daemons.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { installPython } from "../systems/python.mjs";

const OTHER = "the other build";

/** For each kind of handler, how it is started, and the size that counts its tasks. */
const HANDLERS = {
  "built in": [(size) => startBaton(size), "tasks"],
  Node: [(size) => startWorker("node", "work", size.slots), "worker_tasks"],
  Python: [(size) => startWorker("python", "work", size.slots), "worker_tasks"],
};

/** The CPU time is that of Baton's own processes, workers included. It varies less than the rate does. */
async function measure([start, count], size) {
  const baton = await start(size);
  const { rate, manager_us, executors_us } = await costs(baton, size, processesOf(baton), size[count]);
  return { rate, cpu_us: manager_us + executors_us };
}

const contenders = (handler) => ({
  Baton: (size) => measure(handler, size),
  [OTHER]: (size) => {
    // A trial has its own process.
    process.env.BENCH_BIN = process.env.BENCH_OTHER_BIN;
    return measure(handler, size);
  },
});

export default {
  about: "tasks with no steps, beside the binaries of --against",
  runs: 6,
  needsOtherBuild: true,
  sizes: { tasks: { full: 50_000, quick: 1000 }, worker_tasks: { full: 20_000, quick: 500 } },
  prepare: installPython,
  workloads: Object.fromEntries(Object.entries(HANDLERS).map(([name, handler]) => [name, contenders(handler)])),
  rows: () =>
    Object.keys(HANDLERS).flatMap((name) => [
      { measure: `Tasks with no steps, ${name}`, of: `${name}/Baton/rate`, against: [OTHER], atLeast: 0.97 },
      { measure: `CPU time for one of them, ${name}`, of: `${name}/Baton/cpu_us`, against: [OTHER] },
    ]),
};
