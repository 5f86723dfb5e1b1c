/** What callers catch, and what handlers throw. */
import type { TaskView } from "./views.js";

export type ErrorClass = abstract new (...args: never[]) => unknown;

export function isClassList(given: unknown): boolean {
  return Array.isArray(given) && given.every((each) => typeof each === "function" && each.prototype);
}

/** Any error of the client. */
export class BatonError extends Error {
  override name = "BatonError";
}

/** The manager refused the request; the message names the field and the cause. */
export class Refused extends BatonError {
  override name = "Refused";

  constructor(
    readonly status: number,
    detail: string,
  ) {
    super(detail);
  }
}

/** The request may or may not have been carried out. */
export class Unreachable extends BatonError {
  override name = "Unreachable";
}

/** The wait for a result is over, and the task goes on. Or in a handler, no message came in time, or a step took too long. */
export class TimeoutError extends BatonError {
  override name = "TimeoutError";
}

/** The task failed or was cancelled. */
export class TaskFailed extends BatonError {
  override name = "TaskFailed";
  /** That of its error. */
  readonly type: string | undefined;

  constructor(readonly task: TaskView) {
    super(`task ${task.id} is ${task.status}: ${task.error?.type}: ${task.error?.message}`);
    this.type = task.error?.type;
  }
}

export interface FailureOptions {
  type?: string;
  details?: unknown;
  /** Seconds, text such as "5m", a time, or the value of a Retry-After header. */
  retryAfter?: number | string | Date | null;
  cause?: unknown;
}

/** Fails the task with a type and details of your own. */
export class Failure extends Error {
  readonly permanent: boolean = false;
  readonly type: string;
  readonly details: unknown;
  readonly retryAfter: FailureOptions["retryAfter"];

  constructor(message: string, options: FailureOptions = {}) {
    super(message, options);
    // A minifier renames classes.
    this.name = new.target === Failure ? "Failure" : new.target === Permanent ? "Permanent" : new.target.name;
    this.type = options.type ?? this.name;
    this.details = options.details;
    this.retryAfter = options.retryAfter;
  }
}

/** A failure that is not retried. */
export class Permanent extends Failure {
  override readonly permanent: boolean = true;
}
