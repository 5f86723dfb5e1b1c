import { singles } from "../harness/workloads.mjs";
import { startBullmq } from "../systems/bullmq.mjs";
import { startBaton } from "../systems/daemons.mjs";

const [BULLMQ, FSYNC] = ["BullMQ, no persistence", "BullMQ, fsync always"];

export default {
  about: "many clients that each submit single tasks, beside BullMQ",
  sizes: { tasks: { full: 15_000, quick: 500 }, clients: { full: 64, quick: 64 } },
  workloads: {
    singles: {
      Baton: async (size) => singles(await startBaton(size), size),
      [BULLMQ]: async (size) => singles(await startBullmq(size), size),
      [FSYNC]: async (size) => singles(await startBullmq(size, { fsync: true }), size),
    },
  },
  rows: ({ clients }) => [
    {
      measure: `${clients} clients submitting single tasks`,
      of: "singles/Baton/rate",
      against: [BULLMQ, FSYNC],
      atLeast: 1,
    },
  ],
};
