import assert from "node:assert/strict";
import { childrenOf, megabytes, nameOf } from "../harness/processes.mjs";
import { needDisk } from "../harness/servers.mjs";
import { timed, until, untilCount } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { installPython } from "../systems/python.mjs";
import { assertSteps } from "../systems/steps.mjs";
import { ROW_BYTES, assertHolds } from "../systems/table.mjs";

/** Where memory is read, as shares of the functions. */
const POINTS = { tenth: 0.1, quarter: 0.25, half: 0.5, all: 1 };
/** At most so many are submitted and not yet asleep, so that a backlog's memory is not counted. */
const ROUND = 10_000;
const PROCESSES = ["worker", "executor", "manager"];
const LANGUAGES = { Node: ["node", "asleep"], Python: ["python", "python_asleep"] };

/** An executor's other child is its watchdog. */
const workersOf = (executor) => childrenOf(executor.pid).filter((pid) => nameOf(pid) !== "watchdog");

async function fallAsleep(language, count, { slots }) {
  needDisk(2 * count * ROW_BYTES);
  const baton = await startWorker(language, "sleeps", slots);
  const [executor] = baton.executors;
  const workers = workersOf(executor);
  assert.equal(workers.length, 1, "worker processes");
  const pids = { worker: workers[0], executor: executor.pid, manager: baton.manager.pid };
  const running = async () => (await baton.http.get("/v1/executors")).executors[0].running;
  const figures = {};
  let asleep = 0;

  async function growTo(total) {
    while (asleep < total) {
      const more = Math.min(ROUND, total - asleep);
      await baton.load(more, (index) => taskOf("sleeps", { n: asleep + index }));
      asleep += more;
      await untilCount("functions asleep", asleep, async () => (await baton.counts()).WAITING);
    }
  }

  const millis = await timed(async () => {
    for (const [point, share] of Object.entries(POINTS)) {
      await growTo(Math.ceil(share * count));
      for (const name of PROCESSES) figures[`${name}_${point}_mb`] = megabytes(pids[name]);
    }
  });
  await until("every slot to be free", async () => (await running()) === 0);
  assert.deepEqual(workersOf(executor), workers, "the worker process at the end");
  await assertHolds(baton, "WAITING", count);
  await assertSteps(baton, 1);
  return { ...figures, rate: (count / millis) * 1000 };
}

function rowsOf(language, count) {
  const path = (name, point) => `${language}/Baton/${name}_${point}_mb`;
  const label = (point) => `at ${number(Math.ceil(POINTS[point] * count))}`;
  return [
    ...PROCESSES.map((name) => ({
      measure: `${number(count)} asleep, ${language}: the ${name}'s memory`,
      of: path(name, "all"),
      against: Object.fromEntries(["tenth", "quarter", "half"].map((point) => [label(point), path(name, point)])),
      atMost: 1.25,
    })),
    { measure: `A step and then a sleep, ${language}`, of: `${language}/Baton/rate` },
  ];
}

export default {
  about: "memory as functions fall asleep, each after one step",
  runs: 1,
  timeout: 1800,
  sizes: { asleep: { full: 1_000_000, quick: 2000 }, python_asleep: { full: 100_000, quick: 1000 } },
  prepare: installPython,
  workloads: Object.fromEntries(
    Object.entries(LANGUAGES).map(([name, [language, count]]) => [
      name,
      { Baton: (size) => fallAsleep(language, size[count], size) },
    ]),
  ),
  rows: (size) => Object.entries(LANGUAGES).flatMap(([name, [, count]]) => rowsOf(name, size[count])),
};
