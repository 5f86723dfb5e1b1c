// The workloads that every system runs. A task is known by a number `n`, and its result must be `{n}`.
//
// A system has:
//   submit(first, count)  submits a batch of tasks numbered from `first`
//   add(n)                submits one
//   roundTrip(n)          submits one, and returns once it is complete
//   completed(total)      returns once that many of the tasks submitted since its start are recorded as complete
//   verify(total)         checks the stored results of those that it has not yet checked
//   submitted             how many numbers have been given out
import { readFileSync } from "node:fs";
import { cpuSeconds } from "./processes.mjs";
import { latencies, median, repeat, timed } from "./timing.mjs";

export const BATCH = 1000;

/** With it beside their `n`, a task's params take about 500 bytes. */
export const ORDER = JSON.parse(readFileSync(new URL("../order.json", import.meta.url), "utf8"));

/** Submits `count` tasks in batches of `batch`, from `clients` loops at once. */
async function submitAll(system, count, batch, clients, submit) {
  const end = system.submitted + count;
  async function client() {
    while (system.submitted < end) {
      const first = system.submitted;
      system.submitted = Math.min(first + batch, end);
      await submit(first, system.submitted - first);
    }
  }
  await Promise.all(Array.from({ length: clients }, client));
  await system.completed(end);
}

/** Runs `count` tasks to their end, without checking them. */
export const runBatches = (system, count, { submitters }) =>
  submitAll(system, count, BATCH, submitters, (first, size) => system.submit(first, size));

/** Opens connections, prepares statements and lets a JIT compiler work. */
export const warmUp = (system, size) => runBatches(system, Math.min(2 * BATCH, size.tasks), size);

/** Tasks a second, from the first submission to the last recorded completion. */
export async function rate(system, count, size) {
  const millis = await timed(() => runBatches(system, count, size));
  await system.verify(system.submitted);
  return (count / millis) * 1000;
}

export const medianRate = async (system, rounds, size) =>
  median(await repeat(rounds, () => rate(system, size.tasks, size)));

export async function throughput(system, size, count = size.tasks) {
  await warmUp(system, size);
  return { rate: await rate(system, count, size) };
}

/**
 * Throughput, and the CPU time that a task took meanwhile: in each of the named lists of processes, in the servers, in
 * this client, and in all of them. `busy_percent` is that time as a share of one core.
 */
export async function costs(system, size, processes, count = size.tasks) {
  const pids = { PostgreSQL: [process.env.BENCH_POSTGRES_PID], Redis: [process.env.BENCH_REDIS_PID], ...processes };
  function micros() {
    const { user, system } = process.cpuUsage();
    return { ...Object.fromEntries(Object.entries(pids).map(([name, list]) => [name, cpuSeconds(list) * 1e6])), client: user + system };
  }
  await warmUp(system, size);
  const before = micros();
  const millis = await timed(() => runBatches(system, count, size));
  const each = Object.entries(micros()).map(([name, total]) => [`${name}_us`, (total - before[name]) / count]);
  await system.verify(system.submitted);
  const [rate, all_us] = [(count / millis) * 1000, each.reduce((sum, [, spent]) => sum + spent, 0)];
  return { rate, ...Object.fromEntries(each), all_us, busy_percent: (rate * all_us) / 1e4 };
}

export async function latency(system, { samples }) {
  const trip = () => timed(() => system.roundTrip(system.submitted++));
  await repeat(Math.ceil(samples / 10), trip);
  const times = await repeat(samples, trip);
  await system.completed(system.submitted);
  await system.verify(system.submitted);
  return latencies(times);
}

/** The rate when each of many clients submits one task, waits for its acknowledgement, and submits the next. */
export async function singles(system, { tasks, clients }) {
  const run = (count) => submitAll(system, count, 1, clients, (n) => system.add(n));
  await run(Math.ceil(tasks / 10));
  const millis = await timed(() => run(tasks));
  await system.verify(system.submitted);
  return { rate: (tasks / millis) * 1000 };
}
