import { ORDER, costs, latency, throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { startBullmq } from "../systems/bullmq.mjs";
import { processesOf } from "../systems/daemons.mjs";
import { startGraphile } from "../systems/graphile.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { startPgBoss } from "../systems/pgboss.mjs";

export const [GRAPHILE, PG_BOSS, BULLMQ, FSYNC] = ["Graphile Worker", "pg-boss", "BullMQ, no persistence", "BullMQ, fsync always"];
const WAIT = 100;
const PROCESSES = { manager: "manager", executors: "executor and worker", PostgreSQL: "PostgreSQL", Redis: "Redis", client: "client" };

const baton = (method, slots) => startWorker("node", method, slots, { order: ORDER });
const bullmq = (slots, options) => startBullmq({ slots }, { order: ORDER, ...options });
const each = (workload, start) => async (size) => workload(await start(size), size);

export default {
  about: "handlers in Node, beside Graphile Worker, pg-boss and BullMQ",
  sizes: {
    tasks: { full: 40_000, quick: 1000 },
    at_once: { full: 1000, quick: 200 },
    loops: { full: 10, quick: 10 },
    samples: { full: 400, quick: 30 },
  },
  workloads: {
    instant: {
      Baton: each((system, size) => costs(system, size, processesOf(system)), (size) => baton("work", size.at_once)),
      [GRAPHILE]: each(throughput, () => startGraphile({ slots: 100, queued: 1000 })),
      [PG_BOSS]: each(throughput, () => startPgBoss({ slots: 1000, batches: 4 })),
      [BULLMQ]: each(throughput, (size) => bullmq(size.at_once, { loops: size.loops })),
    },
    waiting: {
      Baton: each(throughput, (size) => baton("awaits", size.at_once)),
      [GRAPHILE]: each(throughput, (size) => startGraphile({ slots: size.at_once, queued: 2 * size.at_once, waitMs: WAIT })),
      [PG_BOSS]: each(throughput, (size) => startPgBoss({ slots: size.at_once, batches: 10, waitMs: WAIT })),
      [BULLMQ]: each(throughput, (size) => bullmq(size.at_once, { loops: size.loops, waitMs: WAIT })),
    },
    latency: {
      Baton: each(latency, (size) => baton("work", size.slots)),
      [GRAPHILE]: each(latency, () => startGraphile({ oneAtATime: true })),
      [PG_BOSS]: each(latency, () => startPgBoss({ oneAtATime: true })),
      [FSYNC]: each(latency, (size) => bullmq(size.slots, { oneAtATime: true, fsync: true })),
      [BULLMQ]: each(latency, (size) => bullmq(size.slots, { oneAtATime: true })),
    },
  },
  rows({ at_once }) {
    const waiting = { measure: `Node, waiting ${WAIT} ms, ${number(at_once)} at once`, of: "waiting/Baton/rate" };
    const trip = (share) => ({ measure: `Node, submission to result, ${share}`, of: `latency/Baton/${share}_ms` });
    return [
      { measure: "Node, instant handlers", of: "instant/Baton/rate", against: [GRAPHILE, PG_BOSS, BULLMQ], atLeast: 1.3 },
      { ...waiting, against: [BULLMQ], atLeast: 1.2, orOver: (0.9 * at_once * 1000) / WAIT },
      { ...waiting, against: [GRAPHILE, PG_BOSS] },
      { ...trip("p50"), against: [GRAPHILE, PG_BOSS, FSYNC], atMost: 1 },
      { ...trip("p50"), against: [BULLMQ] },
      { ...trip("p99"), against: [GRAPHILE, PG_BOSS, FSYNC], atMost: 1 },
      ...Object.entries(PROCESSES).map(([name, words]) => ({
        measure: `Node, CPU time for a task: ${words}`,
        of: `instant/Baton/${name}_us`,
      })),
    ];
  },
};
