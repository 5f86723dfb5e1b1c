import { Baton } from "baton-tasks";

/** Enqueues a handler as the first task of a new test. */
export async function begin(handler, options = {}, testOptions = {}) {
  const app = new Baton("shop");
  const run = app.testing(testOptions);
  const double = app.task("double", { maxRetries: 1 }, (n, ctx) => {
    if (n < 0 || !ctx.retries) throw new RangeError("not yet");
    return 2 * n;
  });
  const handle = await app.task("flow", options, (input, ctx) => handler(ctx, double, input)).enqueue();
  const [task] = run.enqueued;
  return { app, run, handle, task, names: () => Object.keys(task.steps) };
}
