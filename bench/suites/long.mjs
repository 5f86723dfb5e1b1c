import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { median, repeat } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { APP } from "../systems/baton.mjs";
import { startBaton } from "../systems/daemons.mjs";

/** The time for one task of `count` stages. Its results are random, so that PostgreSQL cannot compress them. */
async function stages(count, size) {
  const baton = await startBaton(size);
  const times = await repeat(1 + size.samples, async () => {
    const text = randomBytes(3000).toString("base64");
    const commands = Array.from({ length: count }, (_, n) => ({ method: "echo", params: { n, text: "[kws.text]" } }));
    const began = performance.now();
    const { id } = await baton.finish({ app_name: APP, kws: { text }, commands });
    const millis = performance.now() - began;
    const { result } = await baton.http.get(`/v1/tasks/${id}`);
    const right = result.filter((entry, n) => entry.n === n && entry.text === text);
    assert.equal(right.length, count, "stages stored with the right result");
    return millis;
  });
  return { task_ms: median(times.slice(1)) };
}

export default {
  about: "a task of many stages with 4 kB results, beside one of a tenth as many",
  sizes: { stages: { full: 1000, quick: 100 }, samples: { full: 3, quick: 1 } },
  workloads: {
    stages: {
      all: (size) => stages(size.stages, size),
      "a tenth as many": (size) => stages(Math.ceil(size.stages / 10), size),
    },
  },
  rows: (size) => [
    {
      measure: `A task of ${number(size.stages)} stages with 4 kB results`,
      of: "stages/all/task_ms",
      against: ["a tenth as many"],
      atMost: 12,
    },
  ],
};
