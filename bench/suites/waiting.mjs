import assert from "node:assert/strict";
import { megabytes } from "../harness/processes.mjs";
import { createDatabase, needDisk } from "../harness/servers.mjs";
import { untilCount } from "../harness/timing.mjs";
import { throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startBaton, stopBaton } from "../systems/daemons.mjs";
import { ROW_BYTES, assertHolds, vacuum } from "../systems/table.mjs";

/** They come through the API, so that the manager's memory shows anything that it keeps of them. */
async function prepare(size) {
  needDisk(size.waiting * ROW_BYTES);
  const baton = await startBaton(size, { database: await createDatabase("kept") });
  const tasks = [taskOf("_TIMER_", { timer: "30d" }), taskOf("_MESSAGE_")];
  async function growTo(total) {
    const waiting = async () => (await baton.counts()).WAITING;
    await baton.load(total - (await waiting()), (index) => tasks[index % 2]);
    await untilCount("waiting tasks", total, waiting);
    return megabytes(baton.manager.pid);
  }
  const figures = { tenth_mb: await growTo(Math.ceil(size.waiting / 10)), all_mb: await growTo(size.waiting) };
  assert.equal((await baton.http.get("/v1/executors")).executors[0].running, 0, "slots in use");
  await stopBaton(baton);
  await vacuum("kept");
  return figures;
}

async function amongWaiting(size) {
  const baton = await startBaton(size, { database: "kept" });
  const figures = await throughput(baton, size);
  await assertHolds(baton, "WAITING", size.waiting);
  await stopBaton(baton);
  return figures;
}

export default {
  about: "throughput and memory with many tasks waiting on timers and messages",
  sizes: { tasks: { full: 100_000, quick: 1500 }, waiting: { full: 1_000_000, quick: 5000 } },
  prepare,
  workloads: {
    throughput: { waiting: amongWaiting, "empty table": async (size) => throughput(await startBaton(size), size) },
  },
  rows: ({ waiting }) => [
    {
      measure: `Throughput, ${number(waiting)} tasks waiting`,
      of: "throughput/waiting/rate",
      against: ["empty table"],
      atLeast: 0.8,
    },
    {
      measure: `Manager's memory, ${number(waiting)} tasks waiting`,
      of: "prepare/once/all_mb",
      against: { "a tenth as many": "prepare/once/tenth_mb" },
      atMost: 1.25,
    },
  ],
};
