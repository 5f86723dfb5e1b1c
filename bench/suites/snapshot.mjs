import assert from "node:assert/strict";
import { connectPostgres, needDisk } from "../harness/servers.mjs";
import { median } from "../harness/timing.mjs";
import { medianRate, rate, warmUp } from "../harness/workloads.mjs";
import { startBaton } from "../systems/daemons.mjs";
import { ROW_BYTES } from "../systems/table.mjs";

/** Rounds of the throughput workload: three with no snapshot, and then as many as fit while one is open. */
async function underSnapshot(size) {
  const baton = await startBaton(size);
  await warmUp(baton, size);
  const before_rate = await medianRate(baton, 3, size);

  const holder = await connectPostgres(baton.database);
  const seen = async () => (await holder.query("SELECT count(*)::int FROM tasks")).rows[0].count;
  await holder.query("BEGIN ISOLATION LEVEL REPEATABLE READ");
  const [atFirst, end, rates] = [await seen(), performance.now() + size.seconds * 1000, []];
  while (performance.now() < end) {
    needDisk(2 * size.tasks * ROW_BYTES);
    rates.push(await rate(baton, size.tasks, size));
  }
  assert.equal(await seen(), atFirst, "tasks that the snapshot sees");
  return { before_rate, rate: median(rates), last_rate: median(rates.slice(-Math.ceil(rates.length / 5))) };
}

export default {
  about: "throughput while another connection holds a snapshot open",
  runs: 1,
  sizes: { tasks: { full: 100_000, quick: 1000 }, seconds: { full: 300, quick: 2 } },
  workloads: { snapshot: { Baton: underSnapshot } },
  rows: ({ seconds }) => {
    const row = { against: { "before it": "snapshot/Baton/before_rate" }, atLeast: 0.7 };
    return [
      { ...row, measure: `Throughput, snapshot open for ${seconds} s`, of: "snapshot/Baton/rate" },
      { ...row, measure: "The same, in its last fifth", of: "snapshot/Baton/last_rate" },
    ];
  },
};
