import assert from "node:assert/strict";
import { withFsync } from "../harness/servers.mjs";
import { median, repeat, timed } from "../harness/timing.mjs";
import { throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startBullmq } from "../systems/bullmq.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { installPython } from "../systems/python.mjs";
import { batonClient, dbos } from "../systems/python_peers.mjs";
import { assertSteps } from "../systems/steps.mjs";

const STEPS = 3;
const [FSYNC, QUEUED, DIRECT] = ["Baton, fsync always", "DBOS, queued", "DBOS, with no queue"];
const [BULLMQ, BULLMQ_FSYNC] = ["BullMQ, no persistence", "BullMQ, fsync always"];
const LANGUAGES = { Python: "python", Node: "node" };

const functions = (language, measure) => async (size) => {
  const baton = await startWorker(language, "steps", size.slots);
  const figures = await measure(baton, size);
  await assertSteps(baton, STEPS);
  return figures;
};
const inPython = functions("python", (baton, size) => batonClient(baton, "throughput", size.seconds, size.slots));
const inNode = functions("node", throughput);

/** The last stage is the job's result, so one more stage makes an `updateData` for each step. */
const inBullmq = (fsync) => async (size) => throughput(await startBullmq(size, { fsync, stages: STEPS + 1 }), size);

/** The time for one function of `count` steps. Both lengths warm up on as many steps. */
async function long(language, count, size) {
  const baton = await startWorker(language, "steps", size.slots);
  const run = (n) =>
    timed(async () => assert.deepEqual((await baton.finish(taskOf("steps", { n, count }))).result, [{ n }]));
  await repeat(Math.round(size.steps / count), run);
  const task_ms = median(await repeat(size.samples, run));
  await assertSteps(baton, count);
  return { task_ms };
}

const lengths = (language) => ({
  all: (size) => long(language, size.steps, size),
  "a tenth as many": (size) => long(language, Math.ceil(size.steps / 10), size),
});

export default {
  about: "durable functions beside DBOS and BullMQ, and one of many steps",
  sizes: {
    tasks: { full: 20_000, quick: 300 },
    seconds: { full: 4, quick: 1 },
    dbos_callers: { full: 4, quick: 4 },
    steps: { full: 10_000, quick: 200 },
    samples: { full: 1, quick: 1 },
  },
  prepare: installPython,
  workloads: {
    python: {
      Baton: inPython,
      [FSYNC]: withFsync(inPython),
      [QUEUED]: (size) => dbos("throughput", size.seconds, { method: "steps", slots: size.slots }),
      [DIRECT]: (size) => dbos("throughput", size.seconds, { method: "steps", slots: size.dbos_callers, isDirect: true }),
    },
    node: { Baton: inNode, [FSYNC]: withFsync(inNode), [BULLMQ]: inBullmq(false), [BULLMQ_FSYNC]: inBullmq(true) },
    ...Object.fromEntries(Object.entries(LANGUAGES).map(([name, language]) => [`long in ${name}`, lengths(language)])),
  },
  rows: (size) => [
    { measure: "Three steps, Python", of: "python/Baton/rate", against: [QUEUED, DIRECT], atLeast: 10 },
    { measure: "Three steps, Python, fsync always", of: `python/${FSYNC}/rate`, against: [QUEUED, DIRECT], atLeast: 10 },
    { measure: "Three steps, Node", of: "node/Baton/rate", against: [BULLMQ], atLeast: 1 },
    { measure: "Three steps, Node, fsync always", of: `node/${FSYNC}/rate`, against: [BULLMQ_FSYNC], atLeast: 1 },
    ...Object.keys(LANGUAGES).map((name) => ({
      measure: `A function of ${number(size.steps)} steps, ${name}`,
      of: `long in ${name}/all/task_ms`,
      against: ["a tenth as many"],
      atMost: 12,
    })),
  ],
};
