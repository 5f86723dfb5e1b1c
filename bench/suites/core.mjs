import { cpuSeconds } from "../harness/processes.mjs";
import { timed } from "../harness/timing.mjs";
import { latency, runBatches, throughput, warmUp } from "../harness/workloads.mjs";
import { startBullmq } from "../systems/bullmq.mjs";
import { startBaton } from "../systems/daemons.mjs";
import { startGraphile } from "../systems/graphile.mjs";

const [BULLMQ, FSYNC, GRAPHILE] = ["BullMQ, no persistence", "BullMQ, fsync always", "Graphile Worker"];
const PROCESSES = ["manager", "executor", "PostgreSQL", "Redis", "client"];

/** Throughput, and the CPU time that each process spent on a task meanwhile. */
async function costs(size) {
  const baton = await startBaton(size);
  const { BENCH_POSTGRES_PID: PostgreSQL, BENCH_REDIS_PID: Redis } = process.env;
  const pids = { manager: baton.manager.pid, executor: baton.executors[0].pid, PostgreSQL, Redis };
  await warmUp(baton, size);
  const [before, own] = [cpuSeconds(pids), process.cpuUsage()];
  const millis = await timed(() => runBatches(baton, size.tasks, size));
  const [{ user, system }, after] = [process.cpuUsage(own), cpuSeconds(pids)];
  await baton.verify(baton.submitted);
  const spent = (name) => (name in pids ? (after[name] - before[name]) * 1e6 : user + system);
  const each = PROCESSES.map((name) => [`${name}_us`, spent(name) / size.tasks]);
  return { rate: (size.tasks / millis) * 1000, ...Object.fromEntries(each) };
}

const staged = (start, options) => async (size) =>
  throughput(await start(size, { ...options, stages: 3 }), size, size.staged);

const latencyRows = (share) => {
  const row = { measure: `Submission to result, ${share}`, of: `latency/Baton/${share}_ms` };
  return [
    { ...row, against: [GRAPHILE, FSYNC], atMost: 1 },
    { ...row, against: [BULLMQ] },
  ];
};

export default {
  about: "throughput, three stages and latency, beside BullMQ and Graphile Worker",
  sizes: {
    tasks: { full: 50_000, quick: 1500 },
    staged: { full: 20_000, quick: 500 },
    samples: { full: 1000, quick: 30 },
  },
  workloads: {
    throughput: {
      Baton: costs,
      [GRAPHILE]: async (size) => throughput(await startGraphile(), size),
      [BULLMQ]: async (size) => throughput(await startBullmq(size), size),
      [FSYNC]: async (size) => throughput(await startBullmq(size, { fsync: true }), size),
    },
    stages: {
      Baton: staged(startBaton),
      [BULLMQ]: staged(startBullmq),
      [FSYNC]: staged(startBullmq, { fsync: true }),
    },
    latency: {
      Baton: async (size) => latency(await startBaton(size), size),
      [GRAPHILE]: async (size) => latency(await startGraphile({ oneAtATime: true }), size),
      [BULLMQ]: async (size) => latency(await startBullmq(size, { oneAtATime: true }), size),
      [FSYNC]: async (size) => latency(await startBullmq(size, { oneAtATime: true, fsync: true }), size),
    },
  },
  rows: () => [
    { measure: "Throughput, one stage", of: "throughput/Baton/rate", against: [GRAPHILE, BULLMQ, FSYNC], atLeast: 2 },
    { measure: "Throughput, three stages", of: "stages/Baton/rate", against: [BULLMQ], atLeast: 2.5 },
    { measure: "Throughput, three stages", of: "stages/Baton/rate", against: [FSYNC] },
    ...["p50", "p99"].flatMap(latencyRows),
    ...PROCESSES.map((name) => ({ measure: `CPU time for a task: ${name}`, of: `throughput/Baton/${name}_us` })),
  ],
};
