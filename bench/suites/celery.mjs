import { launch } from "../harness/processes.mjs";
import { startCelery } from "../systems/celery.mjs";
import { joined, MANAGER, startManager } from "../systems/daemons.mjs";
import { installPython, pythonEnvironment, runPython } from "../systems/python.mjs";

const PROJECT = "celery_project";
const ONE_AT_A_TIME = "Baton, one call at a time";

async function onBaton(workload, count, processes, ...flags) {
  const baton = await startManager({ apps: ["celery"] });
  const env = { CELERY_URL: baton.url.replace("http", "baton") };
  const servers = { BATON_REDIS_URL: process.env.BENCH_REDIS, BATON_MANAGER_NAMESPACE: MANAGER };
  const args = ["worker", `${PROJECT}:app`, `--processes=${processes}`, ...flags];
  launch(`${process.env.BENCH_BIN}/baton`, args, { ...pythonEnvironment(), ...servers, ...env });
  await joined(baton, 1);
  return runPython(PROJECT, [workload, count], env);
}

function onRedis(workload, count, processes) {
  const env = { CELERY_URL: process.env.BENCH_REDIS };
  startCelery(PROJECT, processes, "prefork", env);
  return runPython(PROJECT, [workload, count], env);
}

const contenders = (workload, tasks) => ({
  Baton: (size) => onBaton(workload, size[tasks], size.processes),
  Redis: (size) => onRedis(workload, size.redis_tasks, size.processes),
});

export default {
  about: "one Celery project on Baton and on Redis, with the same number of processes",
  sizes: {
    tasks: { full: 20_000, quick: 300 },
    redis_tasks: { full: 4000, quick: 200 },
    processes: { full: 2, quick: 2 },
  },
  prepare: installPython,
  workloads: {
    backlog: {
      ...contenders("backlog", "tasks"),
      [ONE_AT_A_TIME]: (size) => onBaton("backlog", size.tasks, size.processes, "--concurrency=1"),
    },
    batches: contenders("batches", "tasks"),
    delay: contenders("delay", "redis_tasks"),
  },
  rows: ({ processes }) => [
    { measure: `Celery's instant tasks, ${processes} processes`, of: "backlog/Baton/rate", against: ["Redis"], atLeast: 5 },
    { measure: "The same, one call at a time in each", of: `backlog/${ONE_AT_A_TIME}/rate`, against: ["Redis"] },
    { measure: "The same as the first, with the time to send them", of: "batches/Baton/rate", against: ["Redis"] },
    { measure: "Celery's delay, one at a time", of: "delay/Baton/rate", against: ["Redis"], atLeast: 1 },
  ],
};
