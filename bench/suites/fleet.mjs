import { costs } from "../harness/workloads.mjs";
import { AS_USED, processesOf, startBaton } from "../systems/daemons.mjs";

const ONE = "one of each";

async function measure(size, options) {
  const baton = await startBaton(size, { ...AS_USED, ...options });
  return costs(baton, size, processesOf(baton));
}

/** Two executors for each application. Every batch is spread over all the applications. */
const many = (size) => measure(size, { apps: Array.from({ length: size.apps }, (_, index) => `app${index}`), each: 2 });

export default {
  about: "many applications with two executors each, beside one with one",
  sizes: { tasks: { full: 50_000, quick: 1500 }, apps: { full: 100, quick: 4 } },
  workloads: { throughput: { many, [ONE]: measure } },
  rows({ apps }) {
    const row = (measure, figure) => ({ measure, of: `throughput/many/${figure}`, against: [ONE] });
    return [
      { ...row(`Throughput, ${apps} applications and ${2 * apps} executors`, "rate"), atLeast: 0.75 },
      row("The CPU in use meanwhile", "busy_percent"),
      ...["manager", "executors", "PostgreSQL", "Redis"].map((name) => row(`CPU time for one of them: ${name}`, `${name}_us`)),
    ];
  },
};
