import { throughput } from "../harness/workloads.mjs";
import { startBaton } from "../systems/daemons.mjs";

/** Two executors for each application. Every batch is spread over all the applications. */
async function many(size) {
  const apps = Array.from({ length: size.apps }, (_, index) => `app${index}`);
  return throughput(await startBaton(size, { apps, each: 2 }), size);
}

export default {
  about: "many applications with two executors each, beside one with one",
  sizes: { tasks: { full: 100_000, quick: 1500 }, apps: { full: 100, quick: 4 } },
  workloads: { throughput: { many, "one of each": async (size) => throughput(await startBaton(size), size) } },
  rows: ({ apps }) => [
    {
      measure: `Throughput, ${apps} applications and ${2 * apps} executors`,
      of: "throughput/many/rate",
      against: ["one of each"],
      atLeast: 0.7,
    },
  ],
};
