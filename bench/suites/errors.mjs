import assert from "node:assert/strict";
import { withPostgres } from "../harness/servers.mjs";
import { median, repeat, sleep, timed, until } from "../harness/timing.mjs";
import { rate, warmUp } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { startBaton, stopBaton } from "../systems/daemons.mjs";
import { makeHistory } from "../systems/history.mjs";

const PAGE = "/?range=day";
const REFRESH = 2000;

const overview = async ({ http }) => String(await http.call("GET", PAGE));
const loadTime = async (baton) => median(await repeat(21, () => timed(() => overview(baton))));

async function assertExact(baton) {
  const query = "SELECT count(*)::int FROM tasks WHERE status = 'FAILED' GROUP BY error::json->>'type' ORDER BY 1 DESC";
  const { rows } = await withPostgres(baton.database, (sql) => sql.query(query));
  const shown = [...(await overview(baton)).matchAll(/data-label="Count"><strong>([\d,]+)/g)];
  assert.deepEqual(shown.map(([, count]) => Number(count.replaceAll(",", ""))), rows.map(({ count }) => count));
}

async function rateWhileWatched(baton, size) {
  let isRunning = true;
  const running = rate(baton, size.tasks, size).finally(() => (isRunning = false));
  while (isRunning) {
    await overview(baton);
    await Promise.race([running, sleep(REFRESH)]);
  }
  return running;
}

/** Both builds use one table, since it takes minutes to make. */
async function measure(size) {
  await makeHistory("fresh", 1, size);
  const own = process.env.BENCH_BIN;
  process.env.BENCH_BIN = process.env.BENCH_OTHER_BIN;
  const other = await startBaton(size, { database: "fresh" });
  const other_ms = await loadTime(other);
  await stopBaton(other);

  process.env.BENCH_BIN = own;
  const baton = await startBaton(size, { database: "fresh" });
  const counting_ms = await timed(() => until("the failures to be counted", async () => !(await overview(baton)).includes("(partial")));
  await assertExact(baton);
  const [page_ms, alone, watched] = [await loadTime(baton), [], []];
  await warmUp(baton, size);
  await repeat(size.rounds, async (round) => {
    const turns = [async () => alone.push(await rate(baton, size.tasks, size)), async () => watched.push(await rateWhileWatched(baton, size))];
    for (const turn of round % 2 ? turns.reverse() : turns) await turn();
  });
  return { page_ms, other_ms, counting_ms, rate: median(watched), alone_rate: median(alone) };
}

export default {
  about: "the overview in a large incident, beside the binaries of --against",
  runs: 1,
  timeout: 1200,
  needsOtherBuild: true,
  sizes: {
    rows: { full: 5_000_000, quick: 10_000 },
    failed: { full: 100_000, quick: 1200 },
    fan_out: { full: 100, quick: 100 },
    tasks: { full: 100_000, quick: 1000 },
    rounds: { full: 6, quick: 1 },
  },
  workloads: { errors: { Baton: measure } },
  rows: ({ rows, failed }) => [
    {
      measure: `The overview, with ${number(failed)} of ${number(rows)} tasks failed`,
      of: "errors/Baton/page_ms",
      against: { "the other build": "errors/Baton/other_ms" },
      atMost: 1,
    },
    { measure: "From a manager's start until its counts are exact", of: "errors/Baton/counting_ms" },
    {
      measure: "Throughput while that overview is open",
      of: "errors/Baton/rate",
      against: { "with none open": "errors/Baton/alone_rate" },
      atLeast: 0.95,
    },
  ],
};
