import { withFsync } from "../harness/servers.mjs";
import { number } from "../report/rows.mjs";
import { installPython } from "../systems/python.mjs";
import { baton, celery, dbos, dramatiq, taskiq } from "../systems/python_peers.mjs";

const FSYNC = ", fsync always";

/** `far` has the settings that are better when the servers are at a distance. */
const instant = (system, handler, far) => (size) =>
  system("throughput", size.seconds, { ...handler, ...(process.env.BENCH_ROUND_TRIP && far) });
/** Some peers are quicker with fewer than `at_once`. */
const waiting = (system, handler, most = Infinity) => (size) =>
  system("throughput", size.seconds, { ...handler, slots: Math.min(size.at_once, most) });
const trip = (system, handler) => (size) => system("latency", size.seconds / 3, handler);

const workloads = {
  instant: {
    Baton: instant(baton, { method: "returns", slots: 1000 }),
    taskiq: instant(taskiq, { method: "returns", slots: 1000 }),
    Dramatiq: instant(dramatiq, { method: "work", slots: 8 }, { slots: 32 }),
    Celery: instant(celery, { method: "work", slots: 1, pool: "solo" }, { slots: 16, pool: "threads" }),
    DBOS: instant(dbos, { method: "returns", slots: 100 }),
  },
  waiting: {
    Baton: waiting(baton, { method: "awaits" }),
    taskiq: waiting(taskiq, { method: "awaits" }),
    Dramatiq: waiting(dramatiq, { method: "blocks", pool: "gevent" }, 200),
    Celery: waiting(celery, { method: "blocks", pool: "threads" }, 200),
    DBOS: waiting(dbos, { method: "awaits" }, 100),
  },
  latency: {
    Baton: trip(baton, { method: "work", slots: 32 }),
    [`Celery${FSYNC}`]: withFsync(trip(celery, { method: "work", slots: 1, pool: "solo" })),
    [`Dramatiq${FSYNC}`]: withFsync(trip(dramatiq, { method: "work", slots: 1, pause: 1 })),
    [`taskiq${FSYNC}`]: withFsync(trip(taskiq, { method: "returns", slots: 100 })),
    "DBOS, with no queue": trip(dbos, { method: "returns", slots: 1, isDirect: true }),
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
    { measure: `Python, waiting 100 ms, up to ${number(at_once)} at once`, of: "waiting/Baton/rate", against: peers("waiting"), atLeast: 4 },
    ...["p50", "p99"].map((share) => ({
      measure: `Python, submission to result, ${share}`,
      of: `latency/Baton/${share}_ms`,
      against: peers("latency"),
      atMost: 1,
    })),
  ],
};
