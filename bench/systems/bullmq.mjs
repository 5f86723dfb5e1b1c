// BullMQ as a system for the workloads. Results are kept, and a stage is saved as its guide to step jobs shows.
import assert from "node:assert/strict";
import { installed } from "../harness/servers.mjs";
import { sleep } from "../harness/timing.mjs";
import { Counter, apart, together } from "./apart.mjs";

const QUEUE = "bench";

const connect = (url) => ({ connection: new (installed("ioredis").Redis)(url, { maxRetriesPerRequest: null }) });

export async function startWorker({ url, stages, slots, waitMs, loops }) {
  async function echo(job) {
    const { n } = job.data;
    const results = [];
    if (waitMs) await sleep(waitMs);
    while (results.push({ n }) < stages) await job.updateData({ n, results });
    return { n };
  }
  const done = new Counter();
  for (let made = 0; made < loops; made++) {
    const worker = new (installed("bullmq").Worker)(QUEUE, echo, { ...connect(url), concurrency: Math.floor(slots / loops) });
    worker.on("completed", () => done.add());
    await worker.waitUntilReady();
  }
  return { completed: (total) => done.reached(total) };
}

/** The `slots` are split among `loops` instances of `Worker` in one process, each of which fetches a job at a time. */
export async function startBullmq({ slots }, { fsync = false, stages = 1, oneAtATime = false, waitMs = 0, order, loops = 1 } = {}) {
  const { Queue, QueueEvents } = installed("bullmq");
  const url = fsync ? process.env.BENCH_REDIS_FSYNC : process.env.BENCH_REDIS;
  const worker = await (oneAtATime ? together : apart)(import.meta.url, { url, stages, slots, waitMs, loops });
  const queue = new Queue(QUEUE, connect(url));
  const events = oneAtATime ? new QueueEvents(QUEUE, connect(url)) : undefined;
  await Promise.all([queue.waitUntilReady(), events?.waitUntilReady()]);
  const add = (n) => queue.add("echo", { n, order });
  return {
    submitted: 0,
    add,
    submit: (first, count) =>
      queue.addBulk(Array.from({ length: count }, (_, index) => ({ name: "echo", data: { n: first + index, order } }))),
    roundTrip: async (n) => assert.equal((await (await add(n)).waitUntilFinished(events)).n, n),
    completed: (total) => worker("completed", total),
    async verify(total) {
      const right = new Set();
      for (let first = 0; first < total; first += 5000) {
        for (const { data, returnvalue } of await queue.getCompleted(first, first + 4999)) {
          if (returnvalue.n === data.n && (data.results?.length ?? 0) === stages - 1) right.add(data.n);
        }
      }
      assert.equal(right.size, total, "jobs stored as completed with the right result");
    },
  };
}
