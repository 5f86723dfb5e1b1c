import assert from "node:assert/strict";
import { latencies, onSchedule } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startBaton } from "../systems/daemons.mjs";

const PROBE_EVERY = 20;

async function map(baton, count) {
  const items = Array.from({ length: count }, (_, n) => n);
  const task = taskOf("_MAP_", { items, commands: [{ method: "echo", params: { n: "[item]" } }] });
  const began = performance.now();
  const { id } = await baton.finish(task);
  return { id, millis: performance.now() - began };
}

/** The time for a `_MAP_` of `count` items, and the latency of another group's tasks in its application meanwhile. */
async function fanOut(count, size) {
  const baton = await startBaton(size);
  await map(baton, Math.ceil(size.items / 100));
  let going = true;
  const [{ id, millis }, times] = await Promise.all([
    map(baton, count).finally(() => (going = false)),
    onSchedule(
      PROBE_EVERY,
      () => going,
      () => baton.roundTrip(baton.submitted++, '"group":"other",'),
    ),
  ]);
  const [results] = (await baton.http.get(`/v1/tasks/${id}`)).result;
  assert.equal(results.filter((result, n) => result.n === n).length, count, "results stored in item order");
  await baton.verify(baton.submitted);
  return { task_ms: millis, ...latencies(times) };
}

export default {
  about: "a `_MAP_` of many items beside one of a tenth as many, and other tasks meanwhile",
  sizes: { items: { full: 100_000, quick: 2000 } },
  workloads: {
    map: {
      all: (size) => fanOut(size.items, size),
      "a tenth as many": (size) => fanOut(Math.ceil(size.items / 10), size),
    },
  },
  rows: ({ items }) => [
    { measure: `A map of ${number(items)} items`, of: "map/all/task_ms", against: ["a tenth as many"], atMost: 12 },
    { measure: "Another group's tasks meanwhile, p50", of: "map/all/p50_ms" },
    { measure: "Another group's tasks meanwhile, p99", of: "map/all/p99_ms" },
  ],
};
