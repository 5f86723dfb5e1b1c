import assert from "node:assert/strict";
import { once } from "node:events";
import { get } from "node:http";
import { createInterface } from "node:readline";
import { freePort, megabytes } from "../harness/processes.mjs";
import { createDatabase, databaseUrl } from "../harness/servers.mjs";
import { latencies, sleep } from "../harness/timing.mjs";
import { apart } from "../systems/apart.mjs";
import { startWorker } from "../systems/libraries.mjs";
import { runPython } from "../systems/python.mjs";

/** 50 entries a second. */
const PAUSE = 20;

const open = async (url) => (await once(get(url, { agent: false }), "response"))[0];

/** Each entry holds the time at which it was emitted, by the clock that all processes share. */
async function delays(url, count) {
  const times = [];
  for await (const line of createInterface(await open(url))) {
    const entry = line.startsWith("data:") && JSON.parse(line.slice(5));
    if (entry.kind === "data" && times.push(Number(process.hrtime.bigint()) / 1e6 - entry.value[0]) === count) break;
  }
  assert.equal(times.length, count, "entries that were read");
  return times;
}

/** They start after a second, so that their readers are there first. */
async function emitting(baton, tasks, params) {
  const emits = baton.app.remote("emits");
  const handles = await baton.app.enqueueAll(Array.from({ length: tasks }, () => emits.prepare(params, { delay: 1 })));
  return { handles, urls: handles.map(({ id }) => `${baton.url}/v1/tasks/${id}/stream`) };
}

async function followed(tasks, count) {
  const { urls } = await emitting(await startWorker("node", "emits", tasks), tasks, { count, pause: PAUSE });
  return latencies((await Promise.all(urls.map((url) => delays(url, count)))).flat());
}

async function bare({ entries }) {
  const [relay, port] = [new URL("../systems/relay.mjs", import.meta.url).href, await freePort()];
  const [writer] = await Promise.all([apart(relay, {}), apart(relay, { port })]);
  const written = sleep(500).then(() => writer("emit", entries, PAUSE));
  return latencies((await Promise.all([delays(`http://127.0.0.1:${port}`, entries), written]))[0]);
}

/** One task emits 10 MB, and its readers read none of it. */
async function stalled(readers) {
  const baton = await startWorker("node", "emits", 1);
  const { handles, urls } = await emitting(baton, 1, { count: 1000, pause: 2, size: 10_000 });
  const replies = await Promise.all(Array.from({ length: readers }, () => open(urls[0])));
  await handles[0].result();
  await sleep(500);
  const manager_mb = megabytes(baton.manager.pid);
  for (const reply of replies) reply.destroy();
  return { manager_mb };
}

export default {
  about: "live output, beside a bare Redis stream and DBOS",
  sizes: {
    entries: { full: 250, quick: 20 },
    tasks: { full: 500, quick: 10 },
    stalled: { full: 100, quick: 5 },
  },
  workloads: {
    one: {
      Baton: ({ entries }) => followed(1, entries),
      "bare Redis": bare,
      DBOS: async ({ entries }) => runPython("dbos_streams", [entries, PAUSE], { BENCH_DATABASE: databaseUrl(await createDatabase()) }),
    },
    many: { Baton: ({ tasks, entries }) => followed(tasks, entries) },
    stalled: { many: (size) => stalled(size.stalled), none: () => stalled(0) },
  },
  rows: ({ tasks, stalled }) => [
    { measure: "From `emit` to a reader", of: "one/Baton/p50_ms", against: ["bare Redis"], atMost: 3 },
    { measure: "  the same", of: "one/Baton/p50_ms", against: ["DBOS"], atMost: 1 },
    { measure: `The same, for ${tasks} tasks with 50 entries a second each`, of: "many/Baton/p50_ms" },
    { measure: "  p99", of: "many/Baton/p99_ms", under: 1000 },
    { measure: `The manager, with ${stalled} readers that have stopped`, of: "stalled/many/manager_mb", against: ["none"] },
  ],
};
