/** Background tasks for TypeScript and JavaScript. Make a `Baton`, define tasks with `app.task`, and `enqueue` them. */
export { Baton, type TaskOptions } from "./app.js";
export type { Handle } from "./client/handle.js";
export type { BatonSettings } from "./client/outlet.js";
export type { Duration } from "./durations.js";
export { BatonError, Failure, Permanent, Refused, TaskFailed, TimeoutError, Unreachable } from "./errors.js";
export type { Stored } from "./json.js";
export { type Message, message } from "./message.js";
export { Cancelled, Suspended } from "./steps/signals.js";
export type { Context, StepOptions } from "./tasks/context.js";
export type { Debounce, EnqueueOptions, RateLimit } from "./tasks/options.js";
export type { Prepared, Task } from "./tasks/task.js";
export { type Timer, timer } from "./tasks/timer.js";
export type { Enqueued } from "./testing/job.js";
export type { Test, TestOptions } from "./testing/test.js";
export type { LogEntry, StepView, TaskView, WaitView } from "./views.js";
