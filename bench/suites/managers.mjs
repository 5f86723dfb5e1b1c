import { createDatabase } from "../harness/servers.mjs";
import { repeat } from "../harness/timing.mjs";
import { ORDER, costs } from "../harness/workloads.mjs";
import { APP } from "../systems/baton.mjs";
import { startCluster } from "../systems/cluster.mjs";
import { AS_USED, config, joined, startManager } from "../systems/daemons.mjs";
import { launchWorker, throughLibrary } from "../systems/libraries.mjs";

const COUNTS = { "one manager": 1, "two managers": 2, "four managers": 4 };
const [ONE, ...MORE] = Object.keys(COUNTS);
const PROCESSES = { manager: "managers", executors: "executors and workers", PostgreSQL: "PostgreSQL", Redis: "Redis" };

/** Several managers as one system, which gives them its batches in turn. */
function inTurn(managers) {
  let turn = 0;
  const all = (work) => Promise.all(managers.map(work));
  return {
    submitted: 0,
    submit(first, count) {
      const manager = managers[turn++ % managers.length];
      manager.submitted += count;
      return manager.submit(first, count);
    },
    completed: () => all((manager) => manager.completed(manager.submitted)),
    verify: () => all((manager) => manager.verify(manager.submitted)),
  };
}

async function measure(count, size) {
  const Redis = await startCluster();
  const names = Array.from({ length: count }, (_, index) => `manager${index}`);
  const managers = await repeat(count, async (index) => {
    const options = { name: names[index], database: await createDatabase(`fresh${index}`), method: "work" };
    return throughLibrary(await startManager({ ...options, settings: AS_USED.settings }), ORDER);
  });
  const services = [{ cls: "TaskExecutor", settings: { manager_namespace: names } }];
  const executors = await repeat(size.workers, () => launchWorker("node", size.at_once, config(APP, "executor", services)).pid);
  for (const manager of managers) await joined(manager, size.workers);
  const processes = { manager: managers.map(({ manager }) => manager.pid), executors, Redis };
  // One batch is in flight for each manager.
  return costs(inTurn(managers), { ...size, submitters: count }, processes);
}

export default {
  about: "one, two and four managers, with Redis Cluster and one fleet of Node workers",
  sizes: { tasks: { full: 60_000, quick: 4000 }, workers: { full: 2, quick: 2 }, at_once: { full: 1000, quick: 200 } },
  workloads: { shared: Object.fromEntries(Object.entries(COUNTS).map(([name, count]) => [name, (size) => measure(count, size)])) },
  rows() {
    const row = (name, what, figure) => ({ measure: `With ${name}: ${what}`, of: `shared/${name}/${figure}`, against: [ONE] });
    return [
      ...MORE.flatMap((name) => [row(name, "throughput", "rate"), { ...row(name, "CPU time for a task", "all_us"), atMost: 1.1 }]),
      ...Object.entries(PROCESSES).map(([name, words]) => row(MORE.at(-1), `that of ${words}`, `${name}_us`)),
    ];
  },
};
