import { latency, throughput } from "../harness/workloads.mjs";
import { celery } from "../systems/celery.mjs";
import { startBaton } from "../systems/daemons.mjs";
import { installPython, python, pythonEnvironment, sources } from "../systems/python.mjs";

function startWorkers(size) {
  const env = pythonEnvironment();
  const workers = [{ command: [python(), `${sources}/baton_worker.py`], processes: size.processes, env }];
  return startBaton(size, { method: "work", workers });
}

export default {
  about: "Python workers beside Celery, with the same function and number of processes",
  sizes: {
    tasks: { full: 20_000, quick: 500 },
    celery_tasks: { full: 3000, quick: 100 },
    samples: { full: 500, quick: 30 },
    processes: { full: 2, quick: 2 },
  },
  prepare: installPython,
  workloads: {
    throughput: {
      Baton: async (size) => throughput(await startWorkers(size), size),
      Celery: (size) => celery("throughput", size.celery_tasks, size.processes),
    },
    latency: {
      Baton: async (size) => latency(await startWorkers(size), size),
      Celery: (size) => celery("latency", size.samples, size.processes),
    },
  },
  rows: ({ processes }) => [
    {
      measure: `Throughput, ${processes} Python processes`,
      of: "throughput/Baton/rate",
      against: ["Celery"],
      atLeast: 5,
    },
    { measure: "Submission to result in Python, p50", of: "latency/Baton/p50_ms", against: ["Celery"] },
  ],
};
