// Clocks, waits and order statistics. Times are milliseconds.
import { setTimeout as sleep } from "node:timers/promises";

export { sleep };

/** How long a wait may see no progress. */
export const PATIENCE = 90_000;

/** Between the two nearest values, so that the median of an even count is their mean. */
export function percentile(values, share) {
  const sorted = [...values].sort((a, b) => a - b);
  const place = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

export const median = (values) => percentile(values, 0.5);

export const latencies = (times) => ({ p50_ms: median(times), p99_ms: percentile(times, 0.99) });

export async function timed(work) {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

/** The results of `count` calls, one after another. */
export async function repeat(count, work) {
  const results = [];
  while (results.length < count) results.push(await work(results.length));
  return results;
}

export async function until(what, holds) {
  const deadline = performance.now() + PATIENCE;
  while (!(await holds())) {
    if (performance.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(20);
  }
}

/** Polls until `count()` reaches `total`: seldom while that is far off, and every 5 ms when it is near. */
export async function untilCount(what, total, count) {
  let last;
  for (let reached; (reached = await count()) < total;) {
    const now = performance.now();
    if (reached !== last?.reached) {
      const left = last ? ((total - reached) * (now - last.at)) / (reached - last.reached) : 0;
      last = { reached, at: now, pause: Math.min(Math.max(left / 8, 5), 50) };
    }
    if (now - last.at > PATIENCE) throw new Error(`stuck at ${reached} of ${total} ${what}`);
    await sleep(last.pause);
  }
}

/**
 * Open loop: starts `work` every `interval` while `goOn(index)`, whether or not earlier calls have ended. Each time
 * counts from when its call was due, so a stall shows in every call that it held up.
 */
export async function onSchedule(interval, goOn, work) {
  const [began, calls] = [performance.now(), []];
  while (goOn(calls.length)) {
    const due = began + calls.length * interval;
    while (performance.now() < due) await sleep(due - performance.now());
    calls.push(work(calls.length).then(() => performance.now() - due));
  }
  return Promise.all(calls);
}
