import assert from "node:assert/strict";
import { until } from "../harness/timing.mjs";
import { throughput } from "../harness/workloads.mjs";
import { startBullmq } from "../systems/bullmq.mjs";
import { celery } from "../systems/celery.mjs";
import { fromPython, startWorker } from "../systems/libraries.mjs";
import { installPython, runPython } from "../systems/python.mjs";

const DEFAULT_CONCURRENCY = 32;

/** The rate of instant tasks, beside a handler that takes ten minutes if one is named. */
async function quickOnes(language, slow, size) {
  const baton = await startWorker(language, "work", DEFAULT_CONCURRENCY);
  const long = slow && (await baton.app.remote(slow).enqueue({ n: 0, seconds: 600 }, { maxExecTimeout: "11m" }));
  if (long) await until("the long handler to begin", async () => (await long.get()).status === "EXECUTED");
  const figures = await throughput(baton, size);
  if (long) assert.equal((await long.get()).status, "EXECUTED", "the long handler's status at the end");
  return figures;
}

export default {
  about: "handlers that wait for 100 ms, through the libraries, in one worker process",
  sizes: {
    tasks: { full: 40_000, quick: 1000 },
    slow_tasks: { full: 6000, quick: 400 },
    at_once: { full: 1000, quick: 200 },
    threads: { full: 200, quick: 50 },
  },
  prepare: installPython,
  workloads: {
    node: {
      Baton: async (size) => throughput(await startWorker("node", "awaits", size.at_once), size),
      BullMQ: async (size) => throughput(await startBullmq({ slots: size.at_once }, { waitMs: 100 }), size),
    },
    async: {
      Baton: (size) => fromPython("throughput", "awaits", size.tasks, size.at_once),
      taskiq: (size) => runPython("taskiq_peer", [2 * size.slow_tasks, size.at_once]),
    },
    threads: {
      Baton: (size) => fromPython("throughput", "blocks", 2 * size.slow_tasks, size.threads),
      Celery: (size) => celery("waiting", size.slow_tasks, size.threads, "threads"),
    },
    enqueue: {
      Baton: (size) => fromPython("enqueue", "work", size.slow_tasks, DEFAULT_CONCURRENCY),
      Celery: (size) => celery("enqueue", size.slow_tasks, 1),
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
  rows: ({ at_once, threads }) => [
    { measure: `Node, waiting, ${at_once} at once`, of: "node/Baton/rate", against: ["BullMQ"], atLeast: 1 },
    { measure: `Python async, waiting, ${at_once} at once`, of: "async/Baton/rate", against: ["taskiq"], atLeast: 3 },
    { measure: `Python threads, waiting, ${threads} at once`, of: "threads/Baton/rate", against: ["Celery"], atLeast: 3 },
    { measure: "Python, enqueue one at a time", of: "enqueue/Baton/rate", against: ["Celery"], atLeast: 1 },
    ...["Python", "Node"].map((language) => ({
      measure: `${language}, instant tasks beside one of 10 minutes`,
      of: `long in ${language}/beside/rate`,
      against: ["alone"],
      atLeast: 0.9,
    })),
  ],
};
