/** Background tasks for TypeScript and JavaScript. Make a `Baton`, define tasks with `app.task`, and `enqueue` them. */
export { Baton, type TaskOptions } from "./app.js";
export type { Handle } from "./client/handle.js";
export type { BatonSettings } from "./client/outlet.js";
export { BatonError, Failure, Permanent, Refused, TaskFailed, TimeoutError, Unreachable } from "./errors.js";
export type { Stored } from "./json.js";
export { Suspended } from "./steps/signals.js";
export type { Context } from "./tasks/context.js";
export type { Debounce, Duration, EnqueueOptions, RateLimit } from "./tasks/options.js";
export type { Prepared, Task } from "./tasks/task.js";
export type { Enqueued, Test } from "./testing/test.js";
export type { LogEntry, StepView, TaskView } from "./views.js";
