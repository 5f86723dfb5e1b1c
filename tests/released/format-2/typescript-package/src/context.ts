/** What a handler is told about its call. */
import { AsyncLocalStorage } from "node:async_hooks";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { RecordedError } from "./backend.js";
import { Permanent } from "./errors.js";
import type { Stored } from "./json.js";
import type { Duration, TaskLike } from "./options.js";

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
  steps?: Recorded[];
}

export interface Recorded {
  name: string;
  result?: unknown;
  error?: RecordedError | null;
}

/** What `task.prepare` gives. */
interface Subtask<Result = unknown> {
  toJSON(): unknown;
  handle(id: string): { result(): Promise<Result> };
}

type Results<Tasks> = { -readonly [K in keyof Tasks]: Tasks[K] extends Subtask<infer Result> ? Result : never };

/**
 * Steps and waits. After a wait, a crash or a retry the handler is called again from its start, and those that are
 * recorded give their results at once. They are matched by name, and a name that is used again counts on: `poll#2`.
 */
export interface Durable {
  /** Runs `work` and records its result, which passes through JSON the first time too. If it throws, nothing is recorded. */
  step<Result>(name: string, work: () => Result): Promise<Stored<Awaited<Result>>>;
  /** Waits for so many seconds, for text such as "1h", or until a time. */
  sleep(name: string, time: Duration | Date): Promise<void>;
  /** Waits for a message of this name, from `handle.send`. It throws `TimeoutError` if none comes within `timeout`. */
  receive<Schema extends StandardSchemaV1>(
    name: string,
    options: { timeout?: Duration; schema: Schema },
  ): Promise<StandardSchemaV1.InferOutput<Schema>>;
  receive<Message = unknown>(name: string, options?: { timeout?: Duration }): Promise<Message>;
  /** Runs a subtask, such as `ship.prepare(input)`, and gives its result. It throws `TaskFailed` if there is none. */
  call<Result>(name: string, task: Subtask<Result>): Promise<Result>;
  /** Runs subtasks, at most `concurrency` at once, and gives their results in order. It throws `TaskFailed` if any has none. */
  gather<const Tasks extends readonly Subtask[]>(
    name: string,
    tasks: Tasks,
    options?: { concurrency?: number },
  ): Promise<Results<Tasks>>;
  gather<Result>(name: string, tasks: Iterable<Subtask<Result>>, options?: { concurrency?: number }): Promise<Result[]>;
}

export interface Context extends Durable {
  /** The task's name. */
  readonly method: string;
  readonly taskId: string;
  readonly jobId: string;
  readonly stage: number;
  readonly attempt: number;
  readonly action: "run" | "revert";
  /** The same whenever this stage runs again after a crash or for a retry, and new for a new run. Inside a step, it is that step's own. */
  readonly idempotencyKey: string;
  readonly traceparent: string | undefined;
  /** How many times this run has been retried, since its last recorded step. */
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

/** What a context needs of its call's steps. */
interface StepsOfCall extends Durable {
  /** The name of the step whose function is asking. */
  readonly current: string | undefined;
  keyWithin(callKey: string): string;
}

/** What a context needs of its call. */
interface Owner {
  readonly tell: Tell;
  makeSteps(): StepsOfCall;
}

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
  retries: number;
  lastTry: boolean;
  readonly result: unknown;
  readonly failures: unknown[];
  cancelled = false;
  readonly #owner: Owner;
  readonly #callKey: string;
  #steps: StepsOfCall | undefined;
  /** Made when it is first asked for, since it costs more than the rest of a call. */
  #controller: AbortController | undefined;
  #isAborted = false;

  constructor(call: CallFields, owner: Owner) {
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
    this.#owner = owner;
    this.#callKey = call.idempotency_key;
  }

  /** One getter for all contexts. With one for each, V8 would keep every call until its next full collection. */
  static readonly #keyOfSteps = {
    get(this: CallContext) {
      return this.#steps?.keyWithin(this.#callKey);
    },
  };

  get #durable(): StepsOfCall {
    if (this.#steps) return this.#steps;
    this.#steps = this.#owner.makeSteps();
    // On the object itself, so that `{ ...ctx }` still has it.
    Object.defineProperty(this, "idempotencyKey", CallContext.#keyOfSteps);
    return this.#steps;
  }

  get step(): Durable["step"] {
    return this.#durable.step;
  }

  get sleep(): Durable["sleep"] {
    return this.#durable.sleep;
  }

  get receive(): Durable["receive"] {
    return this.#durable.receive;
  }

  get call(): Durable["call"] {
    return this.#durable.call;
  }

  get gather(): Durable["gather"] {
    return this.#durable.gather;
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
    this.#owner.tell("progress", { fraction: known, message: String(message).slice(0, LONGEST_MESSAGE) });
  };

  readonly spawn = (task: TaskLike): void => {
    const step = this.#steps?.current;
    if (step !== undefined) {
      const message = `a subtask that is spawned inside the step \`${step}\` would be lost in a replay; use ctx.call`;
      throw new Permanent(message, { type: "invalid_step" });
    }
    this.#owner.tell("spawn", { task });
  };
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
  readonly socket?: object;
}

export const running = new AsyncLocalStorage<Running | InSocket>();

/** For the library's own messages, which are no part of a task's log. */
export function say(message: string, level: "warn" | "error" = "error"): void {
  running.run({ isOpen: false, opener: undefined }, () => console[level](message));
}
