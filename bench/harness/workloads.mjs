// The workloads that every system runs. A task is known by a number `n`, and its result must be `{n}`.
//
// A system has:
//   submit(first, count)  submits a batch of tasks numbered from `first`
//   add(n)                submits one
//   roundTrip(n)          submits one, and returns once it is complete
//   completed(total)      returns once that many of the tasks submitted since its start are recorded as complete
//   verify(total)         checks the stored results of those that it has not yet checked
//   submitted             how many numbers have been given out
import { latencies, median, repeat, timed } from "./timing.mjs";

export const BATCH = 1000;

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
