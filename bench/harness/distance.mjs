// Puts servers at a distance, by way of delay.c.
import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { freePort, launch, listening } from "./processes.mjs";

const program = () => `${process.env.BENCH_DIR}/delay`;

export function buildProxy() {
  execFileSync("cc", ["-O2", "-pthread", "-o", program(), fileURLToPath(new URL("delay.c", import.meta.url))]);
}

/** Gives the URL by which a trial is to reach a server on loopback. */
export async function atDistance(url) {
  const millis = process.env.BENCH_ROUND_TRIP;
  if (!millis) return url;
  const [port, target] = [await freePort(), new URL(url).port];
  launch(program(), [port, target, 1000 * millis].map(String));
  await listening(port);
  return url.replace(`:${target}`, `:${port}`);
}

/** Adds `millis` to each round trip that a trial makes to a server. A trial has its own process. */
export const withRoundTrip = (millis, trial) => async (size) => {
  process.env.BENCH_ROUND_TRIP = String(millis);
  for (const server of ["BENCH_POSTGRES", "BENCH_REDIS", "BENCH_REDIS_FSYNC"]) {
    process.env[server] = await atDistance(process.env[server]);
  }
  return trial(size);
};
