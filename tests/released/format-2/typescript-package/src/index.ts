/** Background tasks for TypeScript and JavaScript. Make a `Baton`, define tasks with `app.task`, and `enqueue` them. */
export { Baton, type TaskOptions } from "./app.js";
export type { LogEntry, StepView, TaskView } from "./backend.js";
export type { Context } from "./context.js";
export { BatonError, Failure, Permanent, Refused, TaskFailed, TimeoutError, Unreachable } from "./errors.js";
export type { Handle } from "./handle.js";
export type { Stored } from "./json.js";
export type { Debounce, Duration, EnqueueOptions, RateLimit } from "./options.js";
export type { BatonSettings } from "./outlet.js";
export { Suspended } from "./steps/signals.js";
export type { Prepared, Task } from "./task.js";
export type { Enqueued, Test } from "./testing.js";
