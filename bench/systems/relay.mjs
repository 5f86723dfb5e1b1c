// The floor of live output: a bare Redis stream, with one process that writes to it and one that relays it as events.
import { once } from "node:events";
import { createServer } from "node:http";
import { sleep } from "../harness/timing.mjs";
import { installed } from "../harness/servers.mjs";

export async function startWorker({ port }) {
  const redis = new (installed("ioredis").Redis)(process.env.BENCH_REDIS);
  if (port) {
    const server = createServer(async (_, response) => {
      response.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
      for (let last = "0"; ; ) {
        const [[, entries]] = await redis.xread("BLOCK", 0, "STREAMS", "relayed", last);
        last = entries.at(-1)[0];
        response.write(entries.map(([, [, data]]) => `data: ${data}\n\n`).join(""));
      }
    });
    await once(server.listen(port, "127.0.0.1"), "listening");
  }
  return {
    async emit(count, pause) {
      for (let n = 0; n < count; n++) {
        redis.xadd("relayed", "*", "data", JSON.stringify({ kind: "data", value: [Number(process.hrtime.bigint()) / 1e6] }));
        await sleep(pause);
      }
    },
  };
}
