import assert from "node:assert/strict";
import { cpuSeconds, megabytes } from "../harness/processes.mjs";
import { needDisk, withPostgres } from "../harness/servers.mjs";
import { sleep, timed } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { addExecutors, startBaton, startManager, stopBaton } from "../systems/daemons.mjs";
import { ROW_BYTES } from "../systems/table.mjs";

/** The backlog grows while there is no executor. Then one works off a tenth of it. */
async function backlog(size) {
  needDisk(size.backlog * ROW_BYTES);
  const baton = await startManager();
  const tenth = Math.ceil(size.backlog / 10);
  // The first tasks are QUEUED, and would time out with no executor if the rest were slow to come.
  const task = (n) => taskOf("echo", { n }, { max_exec_timeout: "1h" });
  await baton.load(tenth, task);
  const tenth_mb = megabytes(baton.manager.pid);
  await baton.load(size.backlog - tenth, task);
  const all_mb = megabytes(baton.manager.pid);
  await addExecutors(baton, size);
  await baton.completed(tenth);
  const [peak_mb, executor_mb] = [baton.manager, ...baton.executors].map(({ pid }) => megabytes(pid, "VmHWM"));
  await stopBaton(baton);
  const query = `SELECT count(*)::int AS stored,
    count(*) FILTER (WHERE result::jsonb -> 0 = commands::jsonb -> 0 -> 'params')::int AS sound,
    count(*) FILTER (WHERE status = 'FINISHED')::int AS finished FROM tasks`;
  const [{ stored, sound, finished }] = (await withPostgres(baton.database, (sql) => sql.query(query))).rows;
  assert.deepEqual({ stored, sound }, { stored: size.backlog, sound: finished });
  return { tenth_mb, all_mb, peak_mb, executor_mb };
}

async function idle(size) {
  const baton = await startBaton(size);
  await baton.roundTrip(baton.submitted++);
  const pids = { manager: baton.manager.pid, executor: baton.executors[0].pid };
  const spent = () => ({ manager: cpuSeconds([pids.manager]), executor: cpuSeconds([pids.executor]) });
  const before = spent();
  const millis = await timed(() => sleep(size.seconds * 1000));
  const after = spent();
  const figures = Object.entries(pids).flatMap(([name, pid]) => [
    [`${name}_percent`, ((after[name] - before[name]) * 100_000) / millis],
    [`${name}_mb`, megabytes(pid)],
  ]);
  await baton.verify(baton.submitted);
  return Object.fromEntries(figures);
}

export default {
  about: "memory as a backlog grows, and memory and CPU at rest",
  runs: 1,
  sizes: { backlog: { full: 1_000_000, quick: 10_000 }, seconds: { full: 15, quick: 2 } },
  workloads: { backlog: { Baton: backlog }, idle: { Baton: idle } },
  rows: (size) => {
    const measure = `Manager's memory, backlog of ${number(size.backlog)}`;
    return [
      { measure, of: "backlog/Baton/all_mb", against: { "a tenth as many": "backlog/Baton/tenth_mb" }, atMost: 1.25 },
      { measure: `${measure}, at its peak`, of: "backlog/Baton/peak_mb", under: 150 },
      { measure: "Executor's memory, at its peak", of: "backlog/Baton/executor_mb" },
      { measure: "Idle manager's memory", of: "idle/Baton/manager_mb" },
      { measure: "Idle executor's memory", of: "idle/Baton/executor_mb", under: 20 },
      { measure: "Idle manager's CPU", of: "idle/Baton/manager_percent", under: 1 },
      { measure: "Idle executor's CPU", of: "idle/Baton/executor_percent", under: 1 },
    ];
  },
};
