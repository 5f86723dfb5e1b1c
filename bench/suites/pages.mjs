import assert from "node:assert/strict";
import { createDatabase } from "../harness/servers.mjs";
import { median, repeat, timed, until } from "../harness/timing.mjs";
import { number } from "../report/rows.mjs";
import { APP, taskOf } from "../systems/baton.mjs";
import { startBaton, startManager, stopBaton } from "../systems/daemons.mjs";
import { fill } from "../systems/table.mjs";

/** The oldest tasks are the only ones that the rare filters match, so a scan would have to pass all the others. */
const RARE = 100;

/** Each page's path; for a list of the API, also what all its tasks must have. */
const PAGES = {
  list: ["/v1/tasks", {}],
  "list by status": ["/v1/tasks?status=FINISHED", { status: "FINISHED" }],
  "list by a rare status": ["/v1/tasks?status=FAILED", { status: "FAILED" }],
  "list by application": [`/v1/tasks?app_name=${APP}`, { app_name: APP }],
  "list by a rare application": ["/v1/tasks?app_name=rare", { app_name: "rare" }],
  "list by group": ["/v1/tasks?group=common", { group: "common" }],
  "list by a rare group": ["/v1/tasks?group=rare", { group: "rare" }],
  "list by parent": ["/v1/tasks?parent_id=parent", { parent_id: "parent" }],
  "list by status and group": ["/v1/tasks?status=IDLE&group=rare", { status: "IDLE", group: "rare" }],
  "list from an old cursor": [`/v1/tasks?cursor=${5 * RARE}`, {}],
  "one task": ["/v1/tasks/parent"],
  stats: ["/v1/stats"],
  "dashboard's overview": ["/"],
  "dashboard's tasks": ["/tasks"],
  "dashboard's failed tasks": ["/tasks?status=FAILED"],
  "dashboard's list by the start of an id": ["/tasks?id=par"],
  "dashboard's task with subtasks": ["/tasks/parent"],
  ...Object.fromEntries(["executors", "schedules", "boards", "types"].map((name) => [`dashboard's ${name}`, [`/${name}`]])),
};

async function prepareTable(name, rows, size) {
  const baton = await startBaton(size, { database: await createDatabase(name) });
  const post = async (task) => (await baton.http.post("/v1/tasks", task)).id;
  const rare = await post(taskOf("echo", {}, { app_name: "rare", group: "rare", delay: "30d" }));
  const plain = await post(taskOf("echo", { n: 0 }));
  const grouped = await post(taskOf("echo", { n: 0 }, { group: "common" }));
  await baton.finish(taskOf("_MAP_", { items: [0], commands: [{ method: "echo" }] }, { id: "parent" }));
  await baton.completed(4);
  const failed = await post(taskOf("fail", { message: "on purpose" }));
  await until("a task to fail", async () => (await baton.http.get(`/v1/tasks/${failed}`)).done);
  const [{ id: subtask }] = (await baton.http.get("/v1/tasks?parent_id=parent")).tasks;
  await stopBaton(baton);
  const tenth = Math.ceil(rows / 10);
  const models = [
    { id: rare, count: RARE },
    { id: failed, count: RARE },
    { id: subtask, count: tenth },
    { id: grouped, count: 3 * tenth },
    { id: plain, count: rows - 4 * tenth - 2 * RARE },
  ];
  await fill(name, models, Object.keys(baton.before));
}

async function pages(database, { samples }) {
  const { http } = await startManager({ database });
  const figures = {};
  for (const [name, [path, fields]] of Object.entries(PAGES)) {
    const times = await repeat(2 * samples, () => timed(() => http.call("GET", path)));
    figures[`${name}_ms`] = median(times.slice(samples));
    if (!fields) continue;
    const matches = (task) => Object.entries(fields).every(([field, value]) => task[field] === value);
    assert.equal((await http.get(path)).tasks.filter(matches).length, 100, `tasks that match ${path}`);
  }
  return figures;
}

export default {
  about: "lists, stats and dashboard pages with many tasks stored, beside few",
  sizes: {
    rows: { full: 1_000_000, quick: 10_000 },
    few: { full: 10_000, quick: 2000 },
    samples: { full: 15, quick: 2 },
  },
  async prepare(size) {
    await prepareTable("kept_few", size.few, size);
    await prepareTable("kept_many", size.rows, size);
  },
  workloads: { pages: { many: (size) => pages("kept_many", size), few: (size) => pages("kept_few", size) } },
  rows: ({ rows, few }) =>
    Object.keys(PAGES).map((name) => ({
      measure: `With ${number(rows)} tasks: ${name}`,
      of: `pages/many/${name}_ms`,
      against: { [`with ${number(few)}`]: `pages/few/${name}_ms` },
      atMost: 3,
    })),
};
