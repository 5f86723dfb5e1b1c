import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { megabytes } from "../harness/processes.mjs";
import { sleep } from "../harness/timing.mjs";
import { throughput } from "../harness/workloads.mjs";
import { number } from "../report/rows.mjs";
import { taskOf } from "../systems/baton.mjs";
import { startBaton } from "../systems/daemons.mjs";

const SINK = Buffer.allocUnsafe(1 << 20);

/** A request whose reply is only counted, so that its client takes little of the cores. */
async function open({ port }, path) {
  const request = { bytes: 0 };
  const onread = { buffer: SINK, callback: (size) => void (request.bytes += size) };
  request.socket = connect({ port, host: "127.0.0.1", onread });
  await once(request.socket, "connect");
  request.socket.write(`GET ${path} HTTP/1.1\r\nhost: 127.0.0.1:${port}\r\n\r\n`);
  return request;
}

/** `query` gives a reader's filter, from the id of a task that waits. */
async function watched(size, query) {
  const baton = await startBaton(size);
  const { ids } = await baton.http.post("/v1/tasks", Array(size.waiters).fill(taskOf("_MESSAGE_")));
  const [waiters, readers] = [[], []];
  for (const id of query ? ids : []) waiters.push(await open(baton.http, `/v1/tasks/${id}?wait=300s`));
  for (const id of query ? ids.slice(0, size.readers) : []) readers.push(await open(baton.http, `/v1/events${query(id)}`));
  await sleep(2000);
  const { rate } = await throughput(baton, size);
  const peak_mb = megabytes(baton.manager.pid, "VmHWM");
  assert(waiters.every(({ bytes }) => !bytes) && readers.every(({ bytes }) => bytes), "a request has gone wrong");
  for (const { socket } of [...waiters, ...readers]) socket.destroy();
  return { rate, peak_mb };
}

const READERS = { "of one task each": (id) => `?task_id=${id}`, "of every change": () => "" };

export default {
  about: "throughput and memory while many requests wait for tasks, and many read events",
  runs: 3,
  sizes: {
    tasks: { full: 100_000, quick: 1500 },
    waiters: { full: 5000, quick: 50 },
    readers: { full: 200, quick: 5 },
  },
  workloads: {
    throughput: {
      ...Object.fromEntries(Object.entries(READERS).map(([name, query]) => [name, (size) => watched(size, query)])),
      "nobody watching": (size) => watched(size),
    },
  },
  rows: ({ waiters, readers }) =>
    Object.keys(READERS).flatMap((name) => [
      {
        measure: `Throughput, ${number(waiters)} waiters and ${number(readers)} readers ${name}`,
        of: `throughput/${name}/rate`,
        against: ["nobody watching"],
        atLeast: 0.8,
      },
      { measure: `Manager's peak memory with readers ${name}`, of: `throughput/${name}/peak_mb`, against: ["nobody watching"] },
    ]),
};
