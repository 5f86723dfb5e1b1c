/** What a handler is told about its call. */
import { AsyncLocalStorage } from "node:async_hooks";
import type { TaskLike } from "./options.js";

/** The params of the worker protocol's `call`. */
export interface CallFields {
  method: string;
  params: unknown;
  task_id: string;
  job_id: string;
  stage: number;
  attempt: number;
  action: "run" | "revert";
  idempotency_key: string;
  retries?: number;
  last_try?: boolean;
  traceparent?: string;
  reverts?: string;
  result?: unknown;
  failures?: unknown[];
}

export interface Context {
  /** The task's name. */
  readonly method: string;
  readonly taskId: string;
  readonly jobId: string;
  readonly stage: number;
  readonly attempt: number;
  readonly action: "run" | "revert";
  /** The same whenever this stage runs again after a crash or for a retry, and new for a new run. */
  readonly idempotencyKey: string;
  readonly traceparent: string | undefined;
  /** How many times this run has been retried. */
  readonly retries: number;
  /** If this call fails, there will be no retry. */
  readonly lastTry: boolean;
  /** The task has been cancelled or has timed out, so the handler should return soon. Its result is ignored. */
  readonly cancelled: boolean;
  /** Aborts then, and also when the handler has ended, which stops what it has left running. */
  readonly signal: AbortSignal;
  /** In a revert: the stage's own result, if it had got that far, and why it is undone. */
  readonly result: unknown;
  readonly failures: unknown[];
  /** Says how far the task is, from 0 to 1. */
  progress(fraction: number, message?: string): void;
  /** Adds a subtask, such as `resize.prepare(input)`. It is created with the result, and the task waits for it. */
  spawn(task: TaskLike): void;
}

/** Sends the executor a notification about one call. */
export type Tell = (method: string, params: Record<string, unknown>) => void;

const LONGEST_MESSAGE = 16_000;

export class CallContext implements Context {
  readonly method: string;
  readonly taskId: string;
  readonly jobId: string;
  readonly stage: number;
  readonly attempt: number;
  readonly action: "run" | "revert";
  readonly idempotencyKey: string;
  readonly traceparent: string | undefined;
  readonly retries: number;
  readonly lastTry: boolean;
  readonly result: unknown;
  readonly failures: unknown[];
  cancelled = false;
  readonly #tell: Tell;
  /** Made when it is first asked for, since it costs more than the rest of a call. */
  #controller: AbortController | undefined;
  #isAborted = false;

  constructor(call: CallFields, tell: Tell) {
    this.method = call.method;
    this.taskId = call.task_id;
    this.jobId = call.job_id;
    this.stage = call.stage;
    this.attempt = call.attempt;
    this.action = call.action;
    this.idempotencyKey = call.idempotency_key;
    this.traceparent = call.traceparent;
    this.retries = call.retries ?? 0;
    this.lastTry = call.last_try ?? true;
    this.result = call.result;
    this.failures = call.failures ?? [];
    this.#tell = tell;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#isAborted) this.#controller.abort();
    return this.#controller.signal;
  }

  abort(): void {
    this.#isAborted = true;
    this.#controller?.abort();
  }

  // These two are bound, so that a handler can take them out of the context.
  readonly progress = (fraction: number, message = ""): void => {
    const known = Math.min(Math.max(Number(fraction) || 0, 0), 1);
    this.#tell("progress", { fraction: known, message: String(message).slice(0, LONGEST_MESSAGE) });
  };

  readonly spawn = (task: TaskLike): void => this.#tell("spawn", { task });
}

/** What the rest of the library needs of the call that some code runs in. */
export interface Running {
  readonly context: Context;
  readonly isOpen: boolean;
  /** It is cancelled or has failed, so its signal has aborted. */
  readonly isStopping: boolean;
  readonly tell: Tell;
  /** For an error that none of its code has caught. */
  fail(error: unknown): void;
  /** For work that runs on if the handler throws before it is done. */
  awaitOnFailure(work: Promise<unknown>): void;
}

/** Where code runs that a socket's data has set off. It may be working for any call. */
export interface InSocket {
  readonly isOpen: false;
  readonly context?: undefined;
  readonly opener: Running | undefined;
}

export const running = new AsyncLocalStorage<Running | InSocket>();
