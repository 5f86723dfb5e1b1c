// Lets a test work `app.testing()` from another process. A request is a line of JSON: [METHOD, ARGUMENT, ...].
import { createInterface } from "node:readline";
import { Refused } from "baton-tasks";
import { app } from "./interpret.mjs";

const task = app.remote("interpret");
const camelCase = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
let test;

const methods = {
  begin() {
    test?.close();
    test = app.testing();
  },
  async enqueue(program, options) {
    const entries = Object.entries(options).map(([name, value]) => [camelCase(name), value]);
    await task.enqueue({ program }, Object.fromEntries(entries));
  },
  run: () => test.run(),
  advance: (seconds) => test.advance(seconds),
  ids: () => test.enqueued.map(({ id }) => id),
  get: (id) => task.handle(id).get(),
  steps: (id) => task.handle(id).steps(),
  send: (id, name, message) => task.handle(id).send(name, message),
  cancel: (id) => task.handle(id).cancel(),
};

console.log = console.error;
for await (const line of createInterface({ input: process.stdin })) {
  const [method, ...values] = JSON.parse(line);
  let reply;
  try {
    reply = { value: await methods[method](...values) };
  } catch (error) {
    reply = error instanceof Refused ? { refused: [error.status, error.message] } : { error: `${error?.stack ?? error}` };
  }
  process.stdout.write(`${JSON.stringify(reply)}\n`);
}
