import { median, onSchedule } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { addExecutors, startManager } from "../systems/daemons.mjs";
import { assertHolds } from "../systems/table.mjs";

const PROBE_EVERY = 50;
const HANDLER_SECONDS = 0.1;

/** Times a task of each kind in `probes` behind a backlog of `task`. Its end bounds the time to its start. */
async function behind(task, probes, size) {
  const baton = await startManager();
  await baton.load(size.backlog, () => task);
  await addExecutors(baton, size);
  const timesOf = (fields) =>
    onSchedule(
      PROBE_EVERY,
      (index) => index < size.samples,
      () => baton.roundTrip(baton.submitted++, fields),
    );
  const figures = {};
  for (const [name, fields] of Object.entries(probes)) {
    const times = await timesOf(fields);
    Object.assign(figures, { [`${name}_p50_ms`]: median(times), [`${name}_worst_ms`]: Math.max(...times) });
  }
  await baton.verify(baton.submitted);
  // Or the tasks were timed behind nothing.
  await assertHolds(baton, "IDLE", size.backlog / 2);
  return figures;
}

const BUSY = taskOf("sleep", { seconds: HANDLER_SECONDS }, { group: "busy" });
const BLOCKED = taskOf("sleep", { seconds: 240 }, { concurrency_key: "blocked" });

export default {
  about: "a task behind a backlog of another group, of lower priority, or of a blocked key",
  sizes: { backlog: { full: 100_000, quick: 20_000 }, samples: { full: 30, quick: 3 } },
  workloads: {
    group: {
      Baton: (size) => behind(BUSY, { other: '"group":"other",', urgent: '"group":"busy","priority":1,' }, size),
    },
    key: { Baton: (size) => behind(BLOCKED, { other: '"concurrency_key":"free",' }, size) },
  },
  rows: ({ backlog }) =>
    [
      [`Another group's task behind ${number(backlog)} of 100 ms`, "group/Baton/other"],
      [`A higher priority behind ${number(backlog)} of 100 ms`, "group/Baton/urgent", 1000 * HANDLER_SECONDS + 20],
      [`Another key's task behind ${number(backlog)} blocked`, "key/Baton/other"],
    ].flatMap(([what, figure, under]) =>
      ["p50", "worst"].map((share) => ({ measure: `${what}, ${share}`, of: `${figure}_${share}_ms`, under })),
    ),
};
