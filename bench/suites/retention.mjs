import assert from "node:assert/strict";
import { needDisk, withPostgres } from "../harness/servers.mjs";
import { repeat, sleep, until } from "../harness/timing.mjs";
import { BATCH, ORDER, warmUp } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { startBaton } from "../systems/daemons.mjs";

const PARTS = 10;
const MOST_BYTES_A_SECOND = 200e6;
const NONE = "with no retention";

const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;

/** Keeps the executor busy, with next to no backlog. */
const JUST_AHEAD = 3 * BATCH;

/** While `goOn()`, submits tasks as fast as they end. Gives the rate at which they ended meanwhile. */
async function steady(baton, goOn) {
  const ended = async () => baton.submitted - (await baton.unfinished());
  const [before, began] = [await ended(), performance.now()];
  while (goOn()) {
    if ((await baton.unfinished()) + BATCH > JUST_AHEAD) await sleep(5);
    else await baton.submit((baton.submitted += BATCH) - BATCH, BATCH);
  }
  return (((await ended()) - before) / (performance.now() - began)) * 1000;
}

async function databaseMegabytes({ database }) {
  const { rows } = await withPostgres(database, (sql) => sql.query("SELECT pg_database_size(current_database()) AS size"));
  return rows[0].size / 1e6;
}

/** Runs tasks for `lead` seconds and then for `seconds`, and gives the figures of each part of the latter. */
async function run(size, settings, lead, seconds) {
  const baton = await startBaton(size, { order: ORDER, settings });
  await warmUp(baton, { ...size, tasks: JUST_AHEAD });
  let [isRunning, verified] = [true, 0];
  async function verifyMeanwhile() {
    while (isRunning) verified += await baton.verifySoon();
  }
  async function part(length) {
    const end = performance.now() + 1000 * length;
    needDisk(length * MOST_BYTES_A_SECOND);
    const rate = await steady(baton, () => performance.now() < end);
    const [mb, stored] = [await databaseMegabytes(baton), (await baton.counts()).FINISHED];
    console.error(`  ${number(rate)} tasks/s, ${number(mb)} MB, ${number(stored)} stored`);
    return { rate, mb, stored };
  }
  async function submit() {
    await part(lead);
    return repeat(PARTS, () => part(seconds / PARTS)).finally(() => (isRunning = false));
  }
  const [parts] = await Promise.all([submit(), verifyMeanwhile()]);
  await until("the last tasks to end", async () => !(await baton.unfinished()));
  assert.equal(verified + (await baton.verifySoon()), baton.submitted, "tasks verified");
  return parts;
}

/** The time starts when the first tasks are due to be deleted. */
async function deleting(size) {
  const parts = await run(size, { retention: `${size.keep}s` }, size.keep, size.seconds);
  const [rates, last] = [parts.map(({ rate }) => rate), parts.at(-1)];
  return {
    rate: mean(rates),
    last_rate: mean(rates.slice(-2)),
    // It rises and falls with each vacuum.
    early_mb: Math.max(...parts.slice(0, PARTS / 2).map(({ mb }) => mb)),
    late_mb: Math.max(...parts.slice(PARTS / 2).map(({ mb }) => mb)),
    stored_tasks: last.stored,
    young_tasks: last.rate * size.keep,
  };
}

/** For a shorter time, since nothing frees the disk. */
const keeping = async (size) => ({ rate: mean((await run(size, {}, 1, size.baseline)).map(({ rate }) => rate)) });

export default {
  about: "throughput and disk while old tasks are deleted as fast as new ones come",
  runs: 1,
  sizes: { seconds: { full: 600, quick: 5 }, keep: { full: 20, quick: 8 }, baseline: { full: 40, quick: 2 } },
  workloads: { steady: { deleting, [NONE]: keeping } },
  rows({ seconds, keep }) {
    const [figure, against] = [(name) => `steady/deleting/${name}`, { [NONE]: `steady/${NONE}/rate` }];
    return [
      { measure: `Throughput for ${seconds} s, deleting after ${keep} s`, of: figure("rate"), against, atLeast: 0.85 },
      { measure: "The same, in its last fifth", of: figure("last_rate"), against, atLeast: 0.85 },
      { measure: "The database's peak in the second half", of: figure("late_mb"), against: { "in the first": figure("early_mb") }, atMost: 1.1 },
      {
        measure: "Finished tasks at its end",
        of: figure("stored_tasks"),
        against: { [`those of the last ${keep} s`]: figure("young_tasks") },
        atMost: 1.25,
      },
    ];
  },
};
