import { buildProxy, withRoundTrip } from "../harness/distance.mjs";
import { withRedis } from "../harness/servers.mjs";
import { median, repeat, timed } from "../harness/timing.mjs";
import { installPython } from "../systems/python.mjs";
import node, { BULLMQ, FSYNC, GRAPHILE, PG_BOSS } from "./node.mjs";
import python from "./python.mjs";

const ROUND_TRIPS = [1, 5];

const only = (trials, ...peers) => Object.fromEntries(["Baton", ...peers].map((name) => [name, trials[name]]));

/** Each comparison's name, trials and figure. */
const MAIN = [
  ["Node, instant handlers", node.workloads.instant, "rate"],
  ["Node, waiting 100 ms", only(node.workloads.waiting, GRAPHILE, BULLMQ), "rate"],
  ["Node, submission to result, p50", only(node.workloads.latency, GRAPHILE, PG_BOSS, FSYNC), "p50_ms"],
  ["Python, instant handlers", python.workloads.instant, "rate"],
  ["Python, waiting 100 ms", only(python.workloads.waiting, "taskiq"), "rate"],
  ["Python, submission to result, p50", python.workloads.latency, "p50_ms"],
];

/** It shows what the proxy really adds. */
const ping = () =>
  withRedis(process.env.BENCH_REDIS, async (redis) => ({ p50_ms: median(await repeat(100, () => timed(() => redis.ping()))) }));

const comparisons = ROUND_TRIPS.flatMap((millis) =>
  [["a PING to Redis", { Baton: ping }, "p50_ms"], ...MAIN].map(([name, trials, figure]) => ({
    name: `${millis} ms away: ${name}`,
    trials: Object.fromEntries(Object.entries(trials).map(([contender, trial]) => [contender, withRoundTrip(millis, trial)])),
    figure,
  })),
);

export default {
  about: "the main figures of `node` and `python`, with 1 ms and 5 ms added to each round trip",
  runs: 1,
  sizes: {
    tasks: { full: 25_000, quick: 1000 },
    at_once: { full: 1000, quick: 200 },
    loops: { full: 10, quick: 10 },
    samples: { full: 60, quick: 10 },
    seconds: { full: 3, quick: 1 },
  },
  async prepare() {
    buildProxy();
    await installPython();
  },
  workloads: Object.fromEntries(comparisons.map(({ name, trials }) => [name, trials])),
  rows: () =>
    comparisons.map(({ name, trials, figure }) => ({
      measure: name,
      of: `${name}/Baton/${figure}`,
      against: Object.keys(trials).slice(1),
    })),
};
