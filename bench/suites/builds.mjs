import { costs } from "../harness/workloads.mjs";
import { processesOf, startBaton } from "../systems/daemons.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { buildOtherSdk, useOtherBuild } from "../systems/other_build.mjs";
import { installPython } from "../systems/python.mjs";
import { assertSteps } from "../systems/steps.mjs";

const OTHER = "the other build";

/** For each kind of handler, how it is started, and the size that counts its tasks. */
const HANDLERS = {
  "built in": [(size) => startBaton(size), "tasks"],
  Node: [(size) => startWorker("node", "work", size.slots), "worker_tasks"],
  Python: [(size) => startWorker("python", "work", size.slots), "worker_tasks"],
};

const FUNCTIONS = {
  "three steps in Node": [(size) => startWorker("node", "steps", size.slots), "functions"],
  "three steps in Python": [(size) => startWorker("python", "steps", size.slots), "functions"],
};

/** The CPU time is that of Baton's own processes, workers included. It varies less than the rate does. */
async function measure([start, count], size) {
  const baton = await start(size);
  const { rate, manager_us, executors_us } = await costs(baton, size, processesOf(baton), size[count]);
  if (baton.method === "steps") await assertSteps(baton, 3);
  return { rate, cpu_us: manager_us + executors_us };
}

const contenders = (handler) => ({
  Baton: (size) => measure(handler, size),
  [OTHER]: (size) => {
    useOtherBuild();
    return measure(handler, size);
  },
});

const rowsOf = (name, measure, atLeast) => [
  { measure, of: `${name}/Baton/rate`, against: [OTHER], atLeast },
  { measure: `CPU time for one of them, ${name}`, of: `${name}/Baton/cpu_us`, against: [OTHER] },
];

export default {
  about: "tasks, and functions of three steps, beside the binaries of --against",
  runs: 6,
  needsOtherBuild: true,
  sizes: {
    tasks: { full: 50_000, quick: 1000 },
    worker_tasks: { full: 20_000, quick: 500 },
    functions: { full: 10_000, quick: 300 },
  },
  async prepare() {
    await installPython();
    await buildOtherSdk();
  },
  workloads: Object.fromEntries(
    Object.entries({ ...HANDLERS, ...FUNCTIONS }).map(([name, handler]) => [name, contenders(handler)]),
  ),
  rows: () => [
    ...Object.keys(HANDLERS).flatMap((name) => rowsOf(name, `Tasks with no steps, ${name}`, 0.97)),
    ...Object.keys(FUNCTIONS).flatMap((name) => rowsOf(name, `Functions of ${name}`, 0.9)),
  ],
};
