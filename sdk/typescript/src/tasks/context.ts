/** What a handler is told about its call. */
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Duration } from "../durations.js";
import type { ErrorClass, TaskFailed } from "../errors.js";
import type { Event } from "../event.js";
import type { Stored } from "../json.js";
import type { Message } from "../message.js";
import type { RecordedError } from "../views.js";
import type { TaskLike } from "./options.js";
import type { Timer } from "./timer.js";

/** What `task.prepare` gives. */
interface Subtask<Result = unknown> {
  toJSON(): unknown;
  handle(id: string): { result(): Promise<Result> };
}

type Results<Tasks, Else = never> = {
  -readonly [K in keyof Tasks]: Tasks[K] extends Subtask<infer Result> ? Result | Else : never;
};

type Side = Message<unknown, unknown> | Event<unknown, unknown> | Timer | Subtask;
type ValueOf<Won> =
  Won extends Message<infer Value, unknown> ? Value : Won extends Subtask<infer Result> ? Result : null;

/** One member for each side, told apart by `name`. */
type Winner<Sides> = {
  [Name in keyof Sides]-?: { name: `${Name & (string | number)}`; value: ValueOf<Sides[Name]> };
}[keyof Sides];

/** A step's own. Its tries cost the task no retry, and share one idempotency key. */
export interface StepOptions {
  maxRetries?: number;
  /** Before the first retry; 1 s by default. It doubles each time. */
  retryDelay?: Duration;
  /** If it is given, only these errors and `Failure` are retried. */
  retryOn?: readonly ErrorClass[];
  /** For each try. After it the try fails with `TimeoutError`, and its `ctx.signal` aborts. */
  timeout?: Duration;
}

interface GatherOptions {
  concurrency?: number;
  settled?: false;
}

interface SettledOptions {
  concurrency?: number;
  settled: boolean;
}

/**
 * Steps and waits. After a wait, a crash or a retry the handler is called again from its start, and those that are
 * recorded give their results at once. They are matched by name, and a name that is used again counts on: `poll#2`.
 */
export interface Durable {
  /** Runs `work` and records its result, which passes through JSON the first time too. So does an error that it throws. */
  step<Result>(name: string, work: () => Result): Promise<Stored<Awaited<Result>>>;
  step<Result>(name: string, options: StepOptions, work: () => Result): Promise<Stored<Awaited<Result>>>;
  /** Waits for so many seconds, for text such as "1h", or until a time: a `Date`, or ISO 8601 text. */
  sleep(name: string, time: Duration | Date): Promise<void>;
  /** Waits for the next such message, from `handle.send`, or event. It throws `TimeoutError` if none comes within `timeout`. */
  receive<Value>(
    message: Message<Value, unknown> | Event<Value, unknown>,
    options?: { timeout?: Duration | Date },
  ): Promise<Value>;
  receive<Schema extends StandardSchemaV1>(
    name: string,
    options: { timeout?: Duration | Date; schema: Schema },
  ): Promise<StandardSchemaV1.InferOutput<Schema>>;
  receive<Value = unknown>(name: string, options?: { timeout?: Duration | Date }): Promise<Value>;
  /** Runs a subtask, such as `ship.prepare(input)`, and gives its result. It throws `TaskFailed` if there is none. */
  call<Result>(name: string, task: Subtask<Result>): Promise<Result>;
  /**
   * Runs subtasks, at most `concurrency` at once, and gives their results in order. It throws `TaskFailed` if any has none,
   * or with `settled` gives that error in its place.
   */
  gather<const Tasks extends readonly Subtask[]>(
    name: string,
    tasks: Tasks,
    options?: GatherOptions,
  ): Promise<Results<Tasks>>;
  gather<const Tasks extends readonly Subtask[]>(
    name: string,
    tasks: Tasks,
    options: SettledOptions,
  ): Promise<Results<Tasks, TaskFailed>>;
  gather<Result>(name: string, tasks: Iterable<Subtask<Result>>, options?: GatherOptions): Promise<Result[]>;
  gather<Result>(
    name: string,
    tasks: Iterable<Subtask<Result>>,
    options: SettledOptions,
  ): Promise<(Result | TaskFailed)[]>;
  /** Waits for the first of some messages, events, timers and subtasks. Of the others, a message stays unread and a subtask is cancelled. */
  first<Sides extends Record<string, Side>>(name: string, sides: Sides): Promise<Winner<Sides>>;
  /** True, unless this run went past here under code that did not have this call. */
  patched(name: string): boolean;
  /** Ends this call by throwing `Suspended`. The task begins again as `task`, with its id, its unread messages and no steps. */
  continueAsNew(task: Subtask): never;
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
  /** Aborts then, and also when the handler has ended, which stops what it has left running. Inside a step, it aborts at the step's `timeout` too. */
  readonly signal: AbortSignal;
  /** In a revert: the stage's own result, if it had got that far, and why it is undone. */
  readonly result: unknown;
  readonly failures: unknown[];
  /** The task's own. What the handler enqueues or publishes takes it, unless it is given another. */
  readonly group: string | undefined;
  /** In a task's `onSuccess` or `onFailure`: that task. Its `result` is null unless it finished. */
  readonly parent: { id: string; status: string; result: unknown; error: RecordedError | null } | undefined;
  /** In a run of a schedule: when it was due, however late it runs and through all its retries. */
  readonly scheduledAt: Date | undefined;
  /** In a batch: the task of each item, in order. An item's `idempotencyKey` is the same in whichever batch it is retried. */
  readonly items: Pick<Context, "taskId" | "jobId" | "attempt" | "idempotencyKey" | "retries" | "lastTry">[];
  /** Says how far the task is, from 0 to 1. */
  progress(fraction: number, message?: string): void;
  /** Adds a JSON value to the task's stream, which `handle.stream()` follows. A replay emits nothing again. */
  emit(value: unknown): void;
  /** Replaces the task's state, which `handle.state()` reads with no worker. */
  setState(value: unknown): void;
  /** Adds a subtask, such as `resize.prepare(input)`. It is created with the result, and the task waits for it. */
  spawn(task: TaskLike): void;
}
