// Runs a peer's worker in a process of its own, so that it does not share a thread with the client.
import { fork } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";

/** Calls `startWorker(options)` of `module` in a child. Gives `call(method, ...args)` on what that returned. */
export async function apart(module, options) {
  const child = fork(fileURLToPath(import.meta.url), [module, JSON.stringify(options)]);
  child.on("exit", (code, signal) => {
    throw new Error(`the peer's worker ended with ${signal ?? code}`);
  });
  await once(child, "message");
  return async (...call) => {
    child.send(call);
    return (await once(child, "message"))[0].value;
  };
}

/** The same, in this process: the quickest way for one task at a time. */
export async function together(module, options) {
  const worker = await (await import(module)).startWorker(options);
  return async (method, ...args) => worker[method](...args);
}

/** Counts, and lets one caller wait for a total. */
export class Counter {
  #count = 0;
  #waiter;

  add() {
    if (++this.#count === this.#waiter?.total) this.#waiter.resolve();
  }

  async reached(total) {
    if (this.#count < total) await new Promise((resolve) => (this.#waiter = { total, resolve }));
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  // Not awaited: the worker's module imports this one.
  together(process.argv[2], JSON.parse(process.argv[3])).then((call) => {
    process.on("message", async (message) => process.send({ value: await call(...message) }));
    process.send("ready");
  });
}
