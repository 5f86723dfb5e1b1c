import assert from "node:assert/strict";
import { median, repeat, timed } from "../harness/timing.mjs";
import { rate, warmUp } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { APP } from "../systems/baton.mjs";
import { startBaton } from "../systems/daemons.mjs";
import { makeHistory } from "../systems/history.mjs";

const BULK_WAIT = 1000;
const LONGEST_SCAN = 8000;
const OLDEST = "order-1.";

/** Each page, and a text that it must show. */
const PAGES = {
  "/": "Commonest errors",
  "/?range=week": "Commonest errors",
  "/activity": "echo",
  "/activity?range=week": "echo",
  "/schedules": "0 0 29 2 *",
  "/executors": APP,
  "/tasks/mail": "ada@example.com",
  "/tasks/fan-out": "_MAP_",
};

/** For each filter, a value that many tasks have, and one that none has. */
const filters = (executor) =>
  Object.entries({
    status: ["FAILED", "PAUSED"],
    app_name: [APP, "none"],
    group: ["shop", "none"],
    parent_id: ["fan-out", "mail"],
    method: ["fail", "none"],
    error_type: ["timeout", "none"],
    user_id: ["ada", "none"],
    type: ["mail", "none"],
    executor_id: [executor, "none"],
    after: ["3d", "2100-01-01T00:00:00Z"],
    before: ["3d", "30d"],
    q: ["declined", "nowhere"],
  })
    .flatMap(([name, [many, none]]) => [[{ [name]: many }, true], [{ [name]: none }, false]])
    .concat([[{}, true]]);

const query = (filter) => String(new URLSearchParams(filter));

const page = (path, sign) => async (http, filter, cursor) => {
  const html = String(await http.call("GET", `${path}?${query({ ...filter, ...cursor })}`));
  return { hasFound: html.includes(sign), next: html.match(/rel="next" href="[^"]*cursor=(\d+)/)?.[1] };
};

const list = (name) => async (http, filter, cursor) => {
  const reply = await http.get(`/v1/${name}?${query({ ...filter, ...cursor })}`);
  return { hasFound: reply[name].length > 0, next: reply.next };
};

async function dryRun(http, filter, cursor) {
  const path = `/v1/bulk?${query({ wait: BULK_WAIT / 1000, ...cursor })}`;
  const { matched, next } = await http.post(path, { action: "delete", filter, dry_run: true });
  return { hasFound: matched > 0, next };
}

/** A request to each route that takes the filters. */
const ROUTES = {
  "dashboard's tasks": page("/tasks", 'name="id"'),
  "dashboard's errors": page("/errors", "<table"),
  "list of tasks": list("tasks"),
  "list of errors": list("errors"),
  bulk: dryRun,
};

const CHARTS = ["hour", "day", "week"].flatMap((range) =>
  [{}, { app_name: APP }, { method: "echo" }, { app_name: APP, method: "echo" }].map((filter) => ({ range, ...filter })),
);

/** Follows a search to its end, or while `goOn()`. Gives the tasks that it found, the time of each reply, and its cursor. */
async function follow(http, q, goOn = () => true) {
  const [found, times] = [[], []];
  let next = "";
  while (next !== undefined && goOn()) {
    const began = performance.now();
    const part = await http.get(`/v1/tasks?${query(next ? { q, cursor: next } : { q })}`);
    times.push(performance.now() - began);
    found.push(...part.tasks);
    next = part.next ?? undefined;
  }
  return { found, times, next };
}

async function timeReplies({ http }, { samples }) {
  const figures = {};
  const slowest = async (work) => Math.max(...(await repeat(samples, () => timed(work))));
  async function timeEach(name, cases, work) {
    const times = await repeat(cases.length, (index) => slowest(() => work(...cases[index])));
    figures[`${name}_ms`] = Math.max(...times);
    const worst = cases.map(([filter], index) => [times[index], query(filter)]).sort(([a], [b]) => b - a);
    console.error(`  ${name}, slowest: ${worst.slice(0, 4).map(([time, text]) => `?${text} ${number(time)} ms`).join(", ")}`);
  }

  for (const [index, [path, text]] of Object.entries(PAGES).entries()) {
    const show = async () => assert((await http.call("GET", path)).includes(text), `${path} does not show "${text}"`);
    figures[`page ${index}_ms`] = await slowest(show);
  }
  const cases = filters((await http.get("/v1/tasks/mail")).executor_id);
  for (const [name, ask] of Object.entries(ROUTES)) {
    await timeEach(name, cases, async (filter, hasMatches) => {
      // No subtask has failed.
      const shouldFind = hasMatches && !(filter.parent_id && name.endsWith("errors"));
      let reply = await ask(http, filter);
      while (shouldFind && !reply.hasFound && reply.next) reply = await ask(http, filter, { cursor: reply.next });
      assert.equal(reply.hasFound, shouldFind, `whether ${name} finds anything with ?${query(filter)}`);
    });
  }
  await timeEach("activity", CHARTS.map((filter) => [filter]), async (filter) => {
    assert((await http.get(`/v1/activity?${query(filter)}`)).points.length > 30, `points with ?${query(filter)}`);
  });
  return { ...figures, bulk_ms: Math.max(figures.bulk_ms - BULK_WAIT, 0) };
}

/** Tasks passed in a second, on the way to the oldest. The cursor of a copy is its number. */
async function scanRate({ http }, { rows }) {
  const began = performance.now();
  const { found, next } = await follow(http, OLDEST, () => performance.now() < began + LONGEST_SCAN);
  if (!next) assert.equal(found.length, 1, `tasks with "${OLDEST}"`);
  return (Math.max(rows - Number(next ?? 0), 0) / (performance.now() - began)) * 1000;
}

/** Rounds with a search and without take turns. */
async function timeRunning(baton, size) {
  const [alone, beside, replies] = [[], [], []];
  await warmUp(baton, size);
  await repeat(size.rounds, async () => {
    alone.push(await rate(baton, size.tasks, size));
    let isRunning = true;
    async function search() {
      while (isRunning) {
        const { found, times } = await follow(baton.http, "nowhere", () => isRunning);
        assert.deepEqual(found, []);
        replies.push(...times);
      }
    }
    const running = rate(baton, size.tasks, size).finally(() => (isRunning = false));
    beside.push((await Promise.all([running, search()]))[0]);
  });
  return { alone_rate: median(alone), rate: median(beside), busy_ms: Math.max(...replies) };
}

/** One table at a time, so that both the disk and the memory need hold only one. */
async function measure(apps, size) {
  await makeHistory("fresh", apps, size);
  const baton = await startBaton(size, { database: "fresh" });
  assert.equal(Object.keys((await baton.http.get("/v1/stats")).apps).length, apps, "applications");
  return { ...(await timeReplies(baton, size)), scan_rate: await scanRate(baton, size), ...(await timeRunning(baton, size)) };
}

function rowsOf(contender, setting) {
  const row = (what, figure, more) => ({ measure: `${setting}: ${what}`, of: `search/${contender}/${figure}`, ...more });
  const quick = (what, name) => row(what, `${name}_ms`, { under: 1000 });
  return [
    ...Object.keys(PAGES).map((path, index) => quick(`the page ${path}`, `page ${index}`)),
    ...[...Object.keys(ROUTES).filter((name) => name !== "bulk"), "activity"].map((name) => quick(`${name}, slowest filter`, name)),
    quick("dry run of a bulk action, slowest filter, past its wait", "bulk"),
    quick("slowest part of a search while tasks run", "busy"),
    row("tasks that a search passes", "scan_rate"),
    row("throughput during a search for nothing", "rate", {
      against: { "with no search": `search/${contender}/alone_rate` },
      atLeast: 0.9,
    }),
  ];
}

export default {
  about: "every page and filter on a full table, and throughput during a search",
  runs: 1,
  timeout: 1200,
  sizes: {
    rows: { full: 5_000_000, quick: 10_000 },
    apps: { full: 3000, quick: 40 },
    fan_out: { full: 10_000, quick: 100 },
    samples: { full: 1, quick: 1 },
    tasks: { full: 150_000, quick: 1000 },
    rounds: { full: 3, quick: 1 },
  },
  workloads: { search: { one: (size) => measure(1, size), many: (size) => measure(size.apps, size) } },
  rows: ({ rows, apps }) => [
    ...rowsOf("one", `${number(rows)} tasks`),
    ...rowsOf("many", `The same in ${number(apps)} applications`),
  ],
};
