import { latencies, onSchedule, timed } from "../harness/timing.mjs";
import { throughput } from "../harness/workloads.mjs";
import { startBaton } from "../systems/daemons.mjs";

/** Milliseconds between batches, and between timed tasks. They share no factor, so the two do not keep step. */
const [BATCH_EVERY, PROBE_EVERY] = [10, 7];

/** Finds the peak, offers half of it in small batches, and times single tasks among them. */
async function atHalf(size) {
  const baton = await startBaton(size);
  const { rate: peak } = await throughput(baton, size);
  const [first, end] = [baton.submitted, size.seconds * 1000];
  const batch = Math.max(1, Math.round((peak / 2000 - 1 / PROBE_EVERY) * BATCH_EVERY));
  const every = (interval, work) => onSchedule(interval, (index) => index * interval < end, work);
  let times;
  const millis = await timed(async () => {
    [times] = await Promise.all([
      every(PROBE_EVERY, () => baton.roundTrip(baton.submitted++)),
      every(BATCH_EVERY, () => baton.submit((baton.submitted += batch) - batch, batch)),
    ]);
    await baton.completed(baton.submitted);
  });
  await baton.verify(baton.submitted);
  return { ...latencies(times), peak_rate: peak, rate: ((baton.submitted - first) / millis) * 1000 };
}

export default {
  about: "latency at half of peak load, open-loop",
  sizes: { tasks: { full: 50_000, quick: 1500 }, seconds: { full: 8, quick: 1 } },
  workloads: { half: { Baton: atHalf } },
  rows: () => [
    { measure: "Submission to result at half of peak, p50", of: "half/Baton/p50_ms" },
    { measure: "Submission to result at half of peak, p99", of: "half/Baton/p99_ms" },
    { measure: "The load carried meanwhile", of: "half/Baton/rate", against: { peak: "half/Baton/peak_rate" } },
  ],
};
