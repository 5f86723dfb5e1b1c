import { createDatabase } from "../harness/servers.mjs";
import { throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startBaton, stopBaton } from "../systems/daemons.mjs";
import { assertHolds, fill } from "../systems/table.mjs";

async function prepare(size) {
  const filler = await startBaton(size, { database: await createDatabase("kept") });
  const done = await filler.finish(taskOf("echo", { n: 0 }));
  const later = await filler.http.post("/v1/tasks", taskOf("echo", { n: 0 }, { delay: "30d" }));
  await stopBaton(filler);
  const models = [
    { id: done.id, count: size.done },
    { id: later.id, count: size.delayed },
  ];
  await fill("kept", models, Object.keys(filler.before));
  const baton = await startBaton(size, { database: "kept" });
  await assertHolds(baton, "FINISHED", size.done);
  await assertHolds(baton, "IDLE", size.delayed);
  await stopBaton(baton);
}

async function onFullTable(size) {
  const baton = await startBaton(size, { database: "kept" });
  const figures = await throughput(baton, size);
  await stopBaton(baton);
  return figures;
}

export default {
  about: "throughput on a table full of done and delayed tasks",
  sizes: {
    tasks: { full: 100_000, quick: 1500 },
    done: { full: 5_000_000, quick: 10_000 },
    delayed: { full: 1_000_000, quick: 2000 },
  },
  timeout: 1200,
  prepare,
  workloads: {
    throughput: { full: onFullTable, "empty table": async (size) => throughput(await startBaton(size), size) },
  },
  rows: ({ done, delayed }) => [
    {
      measure: `Throughput, ${number(done)} done and ${number(delayed)} not yet due`,
      of: "throughput/full/rate",
      against: ["empty table"],
      atLeast: 0.8,
    },
  ],
};
