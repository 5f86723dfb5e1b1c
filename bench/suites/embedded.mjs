import { throughput } from "../harness/workloads.mjs";
import { startBaton, startEmbedded } from "../systems/daemons.mjs";

export default {
  about: "`baton dev` on SQLite, beside separate processes on Redis and PostgreSQL",
  sizes: { tasks: { full: 50_000, quick: 1500 } },
  workloads: {
    throughput: {
      embedded: async (size) => throughput(await startEmbedded(size), size),
      "on PostgreSQL": async (size) => throughput(await startBaton(size), size),
    },
  },
  rows: () => [
    { measure: "Throughput, embedded", of: "throughput/embedded/rate", against: ["on PostgreSQL"], atLeast: 1 },
  ],
};
