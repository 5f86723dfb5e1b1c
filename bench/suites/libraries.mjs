import assert from "node:assert/strict";
import { until } from "../harness/timing.mjs";
import { throughput } from "../harness/workloads.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { installPython } from "../systems/python.mjs";
import { baton, celery } from "../systems/python_peers.mjs";

const DEFAULT_CONCURRENCY = 32;

/** The rate of instant tasks, beside a handler that takes ten minutes if one is named. */
async function quickOnes(language, slow, size) {
  const system = await startWorker(language, "work", DEFAULT_CONCURRENCY);
  const long = slow && (await system.app.remote(slow).enqueue({ n: 0, seconds: 600 }, { maxExecTimeout: "11m" }));
  if (long) await until("the long handler to begin", async () => (await long.get()).status === "EXECUTED");
  const figures = await throughput(system, size);
  if (long) assert.equal((await long.get()).status, "EXECUTED", "the long handler's status at the end");
  return figures;
}

export default {
  about: "Python handlers on threads, single enqueues, and instant tasks beside a long one",
  sizes: {
    tasks: { full: 40_000, quick: 1000 },
    seconds: { full: 4, quick: 1 },
    threads: { full: 200, quick: 50 },
  },
  prepare: installPython,
  workloads: {
    threads: {
      Baton: (size) => baton("throughput", size.seconds, { method: "blocks", slots: size.threads }),
      Celery: (size) => celery("throughput", size.seconds, { method: "blocks", slots: size.threads, pool: "threads" }),
    },
    enqueue: {
      Baton: (size) => baton("enqueue", size.seconds, { method: "work", slots: DEFAULT_CONCURRENCY }),
      Celery: (size) => celery("enqueue", size.seconds, { method: "work", slots: 1, pool: "prefork" }),
    },
    "long in Python": {
      beside: (size) => quickOnes("python", "blocks", size),
      alone: (size) => quickOnes("python", undefined, size),
    },
    "long in Node": {
      beside: (size) => quickOnes("node", "awaits", size),
      alone: (size) => quickOnes("node", undefined, size),
    },
  },
  rows: ({ threads }) => [
    { measure: `Python threads, waiting, ${threads} at once`, of: "threads/Baton/rate", against: ["Celery"], atLeast: 3 },
    { measure: "Python, enqueue one at a time", of: "enqueue/Baton/rate", against: ["Celery"], atLeast: 0.9 },
    ...["Python", "Node"].map((language) => ({
      measure: `${language}, instant tasks beside one of 10 minutes`,
      of: `long in ${language}/beside/rate`,
      against: ["alone"],
      atLeast: 0.9,
    })),
  ],
};
