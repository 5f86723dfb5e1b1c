import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { childrenOf, megabytes } from "../harness/processes.mjs";
import { untilCount } from "../harness/timing.mjs";
import { latency, singles, throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { AS_USED, startBaton } from "../systems/daemons.mjs";
import { nodeTarget, startWorker } from "../systems/libraries.mjs";
import { startPgBouncer } from "../systems/pgbouncer.mjs";

const [TOKEN, DIRECT, TENTH] = ["the manager's token", "a direct connection", "a tenth as many"];

const submitting = (hasKey) => async (size) => {
  const baton = await startBaton(size, { token: "a-token-for-the-benchmark" });
  if (hasKey) baton.http.token = (await baton.http.post("/v1/keys", { name: "bench", scopes: ["submit", "read"] })).token;
  return singles(baton, { ...size, tasks: size.singles });
};

const pooled = (workload) => ({
  Baton: async (size) => workload(await startBaton(size, { ...AS_USED, pooler: startPgBouncer }), size),
  [DIRECT]: async (size) => workload(await startBaton(size, AS_USED), size),
});

/** The memory is the peak of `baton check` and its worker together. */
async function check(count, { slots }) {
  const baton = await startWorker("node", "sleeps", slots);
  await baton.load(count, (n) => taskOf("sleeps", { n }));
  await untilCount("functions asleep", count, async () => (await baton.counts()).WAITING);
  const options = { cwd: process.env.BENCH_SCRATCH, env: { PATH: process.env.PATH, BATON_URL: baton.url } };
  const [began, child] = [performance.now(), spawn(`${process.env.BENCH_BIN}/baton`, ["check", nodeTarget()], options)];
  let [output, peak_mb] = ["", 0];
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  const watch = setInterval(() => {
    try {
      peak_mb = Math.max(peak_mb, [child.pid, ...childrenOf(child.pid)].reduce((sum, pid) => sum + megabytes(pid, "VmHWM"), 0));
    } catch {
      // It has just ended.
    }
  }, 100);
  const [code] = await once(child, "close");
  clearInterval(watch);
  assert(code === 0 && output.includes(`Checked ${count} `), output.slice(-1000));
  return { peak_mb, rate: (count / (performance.now() - began)) * 1000 };
}

export default {
  about: "named keys, a pooler in transaction mode, and `baton check`",
  sizes: {
    tasks: { full: 40_000, quick: 1000 },
    singles: { full: 30_000, quick: 500 },
    clients: { full: 64, quick: 64 },
    samples: { full: 300, quick: 20 },
    asleep: { full: 100_000, quick: 1000 },
  },
  workloads: {
    key: { Baton: submitting(true), [TOKEN]: submitting(false) },
    pooler: pooled(throughput),
    "pooler, one task": pooled(latency),
    check: { Baton: (size) => check(size.asleep, size), [TENTH]: (size) => check(size.asleep / 10, size) },
  },
  rows: ({ asleep }) => [
    { measure: "Submitting single tasks with a named key", of: "key/Baton/rate", against: [TOKEN], atLeast: 0.97 },
    { measure: "Throughput through PgBouncer", of: "pooler/Baton/rate", against: [DIRECT] },
    { measure: "Submission to result through PgBouncer, p50", of: "pooler, one task/Baton/p50_ms", against: [DIRECT] },
    { measure: `The memory to check ${number(asleep)} functions`, of: "check/Baton/peak_mb", against: [TENTH], atMost: 1.5 },
    { measure: "The rate of that check", of: "check/Baton/rate" },
  ],
};
