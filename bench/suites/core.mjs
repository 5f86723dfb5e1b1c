import { repeat, timed } from "../harness/timing.mjs";
import { BATCH, costs, latency, throughput, warmUp } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { APP } from "../systems/baton.mjs";
import { startBullmq } from "../systems/bullmq.mjs";
import { AS_USED, processesOf, startBaton } from "../systems/daemons.mjs";
import { floor } from "../systems/floor.mjs";
import node, { BULLMQ, GRAPHILE } from "./node.mjs";

const FLOOR = "PostgreSQL alone";
const PROCESSES = ["manager", "executors", "PostgreSQL", "Redis", "client", "all"];

async function inRust(size) {
  const baton = await startBaton(size, AS_USED);
  return costs(baton, size, processesOf(baton));
}

/** The backlog is made while the application is paused. */
async function behindBacklog(size) {
  const baton = await startBaton(size, AS_USED);
  const pause = (paused) => baton.http.call("PUT", `/v1/apps/${APP}`, JSON.stringify({ paused }));
  await warmUp(baton, size);
  await pause(true);
  const batches = Math.ceil(size.backlog / BATCH);
  const making = await timed(() => repeat(batches, () => baton.submit((baton.submitted += BATCH) - BATCH, BATCH)));
  const working = await timed(() => pause(false).then(() => baton.completed(baton.submitted)));
  await baton.verify(baton.submitted);
  const rate = (millis) => (batches * BATCH * 1000) / millis;
  return { rate: rate(working), whole_rate: rate(making + working) };
}

const staged = (start) => async (size) => throughput(await start(size, { stages: 3 }), size, size.staged);

export default {
  about: "handlers in Rust, beside Graphile Worker and PostgreSQL alone; a backlog; three stages",
  sizes: {
    tasks: { full: 50_000, quick: 1500 },
    backlog: { full: 100_000, quick: 2000 },
    staged: { full: 15_000, quick: 500 },
    samples: { full: 400, quick: 30 },
  },
  workloads: {
    throughput: { Baton: inRust, [GRAPHILE]: node.workloads.instant[GRAPHILE], [FLOOR]: floor, backlog: behindBacklog },
    stages: { Baton: staged(startBaton), [BULLMQ]: staged(startBullmq) },
    latency: { Baton: async (size) => latency(await startBaton(size, AS_USED), size) },
  },
  rows({ backlog }) {
    const [rust, none] = [{ measure: "Rust handlers", of: "throughput/Baton/rate" }, { "with none": "throughput/Baton/rate" }];
    return [
      { ...rust, against: [GRAPHILE], atLeast: 2 },
      { ...rust, against: [FLOOR], atLeast: 0.55 },
      { measure: `Working off a backlog of ${number(backlog)}`, of: "throughput/backlog/rate", against: none, atLeast: 0.9 },
      { measure: "The same, with the time to make it", of: "throughput/backlog/whole_rate", against: none },
      { measure: "Rust handlers, three stages", of: "stages/Baton/rate", against: [BULLMQ], atLeast: 2.5 },
      ...["p50", "p99"].map((share) => ({ measure: `Rust, submission to result, ${share}`, of: `latency/Baton/${share}_ms` })),
      ...PROCESSES.map((name) => ({ measure: `Rust, CPU time for a task: ${name}`, of: `throughput/Baton/${name}_us` })),
    ];
  },
};
