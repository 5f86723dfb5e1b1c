import { withFsync } from "../harness/servers.mjs";
import { number } from "../report/rows.mjs";
import { installPython } from "../systems/python.mjs";
import { awa, baton, celery, dbos, dramatiq, taskiq } from "../systems/python_peers.mjs";

export const [DIRECT, FSYNC] = ["DBOS, with no queue", ", fsync always"];

const instant = (system, handler) => (size) => system("throughput", size.seconds, handler);
const waiting = (system, handler) => (size) => system("throughput", size.seconds, { ...handler, slots: size.at_once });
const trip = (system, handler) => (size) => system("latency", Math.ceil(size.seconds / 3), handler);

const workloads = {
  instant: {
    Baton: instant(baton, { method: "returns", slots: 1000 }),
    Celery: instant(celery, { method: "work", slots: 1, pool: "solo" }),
    Dramatiq: instant(dramatiq, { method: "work", slots: 1 }),
    taskiq: instant(taskiq, { method: "returns", slots: 100 }),
    DBOS: instant(dbos, { method: "returns", slots: 100 }),
  },
  waiting: {
    Baton: waiting(baton, { method: "awaits" }),
    Celery: waiting(celery, { method: "blocks", pool: "gevent" }),
    Dramatiq: waiting(dramatiq, { method: "blocks", pool: "gevent" }),
    taskiq: waiting(taskiq, { method: "awaits" }),
    DBOS: waiting(dbos, { method: "awaits" }),
  },
  latency: {
    Baton: trip(baton, { method: "returns", slots: 32 }),
    [`Celery${FSYNC}`]: withFsync(trip(celery, { method: "work", slots: 1, pool: "solo" })),
    [`Dramatiq${FSYNC}`]: withFsync(trip(dramatiq, { method: "work", slots: 1, pause: 1 })),
    [`taskiq${FSYNC}`]: withFsync(trip(taskiq, { method: "returns", slots: 100 })),
    [DIRECT]: trip(dbos, { method: "returns", slots: 1, isDirect: true }),
  },
};

const peers = (workload) => Object.keys(workloads[workload]).slice(1);

export default {
  about: "handlers in Python, beside Celery, Dramatiq, taskiq and DBOS",
  sizes: { seconds: { full: 3, quick: 1 }, at_once: { full: 1000, quick: 100 } },
  prepare: installPython,
  workloads,
  rows: ({ at_once }) => [
    { measure: "Python, instant handlers", of: "instant/Baton/rate", against: peers("instant"), atLeast: 5 },
    { measure: `Python, waiting 100 ms, ${number(at_once)} at once`, of: "waiting/Baton/rate", against: peers("waiting"), atLeast: 4 },
    ...["p50", "p99"].map((share) => ({
      measure: `Python, submission to result, ${share}`,
      of: `latency/Baton/${share}_ms`,
      against: peers("latency"),
      atMost: 1,
    })),
  ],
};
