/** The steps and waits of one call: replays those that are recorded, runs the others, and decides when the call is suspended. */
import type { RecordedError } from "../backend.js";
import { type CallContext, type Durable, type Recorded, type Running, running, type Tell } from "../context.js";
import { Failure, Permanent } from "../errors.js";
import { encodeResult, parse } from "../json.js";
import { invalidStep, keyOf, Names } from "./names.js";
import { InOrder } from "./order.js";
import { Stopped, Suspended } from "./signals.js";
import { errorOf, forMessage, forTask, forTasks, forTime, type Wait } from "./waits.js";

const MOST_STEPS = 10_000;
/** A handler that has caught so many signals is in a loop, and is left on a promise that never settles. */
const MOST_SIGNALS = 1_000;
/** How long a handler has to end once it is suspended. */
const UNWINDS_WITHIN_MS = 5_000;

// Taken now, since a test may put fake timers in their place.
const { setImmediate, clearImmediate, queueMicrotask } = globalThis;

/** The params of the worker protocol's `recorded`. */
export interface Reply {
  name: string;
  error?: { type: string; message: string; permanent?: boolean };
  retries?: number;
  last_try?: boolean;
  stopping?: boolean;
}

/** Asks for a step to be recorded. `result` is JSON. The reply goes to `Steps.recorded`. */
export type Recorder = (name: string, result: string, seconds: number) => void;

/** The call that the steps belong to. */
export interface Host extends Running {
  readonly context: CallContext;
  /** There is none for a function that is called with no task. */
  readonly record: Recorder | undefined;
  /** Its handler will never end, so it must not be waited for. */
  abandon(signal: Error): void;
}

type Resolve = (value: unknown) => void;
type Reject = (error: unknown) => void;

/** A step that has begun. Its function runs with this in place of the call. */
class Step implements Running {
  readonly began = performance.now();
  result = "null";

  constructor(
    readonly host: Host,
    readonly step: string,
    readonly resolve: Resolve,
    readonly reject: Reject,
  ) {}

  get context(): CallContext {
    return this.host.context;
  }

  get isOpen(): boolean {
    return this.host.isOpen;
  }

  get isStopping(): boolean {
    return this.host.isStopping;
  }

  get tell(): Tell {
    return this.host.tell;
  }

  fail(error: unknown): void {
    this.host.fail(error);
  }

  awaitOnFailure(work: Promise<unknown>): void {
    this.host.awaitOnFailure(work);
  }
}

export class Steps implements Durable {
  /** Set once the signal has been raised. `wait` is JSON, and absent if the task is only handed over. */
  suspension: { wait: string | undefined } | undefined;
  readonly #host: Host;
  readonly #names = new Names();
  readonly #record: readonly Recorded[];
  /** By name: where it is in the record. */
  readonly #places: Map<string, number> | undefined;
  readonly #inOrder = new InOrder();
  /** Those that have been sent and have no reply yet. */
  readonly #sent = new Map<string, Step>();
  #recordedCount: number;
  /** Steps that have begun and are not recorded yet, and messages that a schema is reading. */
  #busy = 0;
  #onIdle: (() => void) | undefined;
  /** Waits that are not recorded, and steps that are held back, until the signal is raised in them. */
  readonly #pending: Reject[] = [];
  #firstWait: string | undefined;
  #isLeaving = false;
  #holdsStepBack = false;
  #closing: NodeJS.Immediate | undefined;
  #unwinding: NodeJS.Timeout | undefined;
  /** Once this is set, nothing more begins. The signal is made only if something is there to throw it. */
  #closedBy: Error | string | undefined;
  #signalsLeft = MOST_SIGNALS;
  #recordsNoMore = false;
  #waitErrors: Map<unknown, string> | undefined;
  /** What steps and recorded waits have thrown while another wait was pending. */
  #errorsBesideWait: WeakSet<object> | undefined;

  constructor(host: Host, record: readonly Recorded[] = []) {
    this.#host = host;
    this.#record = record;
    this.#recordedCount = record.length;
    if (record.length) this.#places = new Map(record.map(({ name }, place) => [name, place]));
  }

  // These five are bound, so that a handler can take them out of the context.
  readonly step = ((given: string, work: () => unknown) =>
    new Promise<unknown>((resolve, reject) => {
      if (this.#closedBy) return this.#raise(reject);
      const name = this.#take(given);
      if (typeof work !== "function") throw invalidStep(`the step \`${name}\` needs a function, as in () => work()`);
      if (this.#replay(name, resolve, reject) || !this.#hasRoom(name, reject)) return;
      if (!this.#isLeaving) return this.#begin(new Step(this.#host, name, resolve, reject), work);
      this.#holdsStepBack = true;
      this.#hold(reject);
    })) as Durable["step"];

  readonly sleep: Durable["sleep"] = (name, time) => this.#wait(name, () => forTime(time));
  readonly receive: Durable["receive"] = (name: string, options?: object) =>
    this.#wait<never>(name, () => forMessage(name, options));
  readonly call: Durable["call"] = (name, task) => this.#wait(name, () => forTask(task));
  readonly gather: Durable["gather"] = (name: string, tasks: Iterable<unknown>, options?: object) =>
    this.#wait<never>(name, () => forTasks(tasks, options));

  /** The name of the step whose function is asking. */
  get current(): string | undefined {
    const origin = running.getStore();
    return origin instanceof Step && origin.host === this.#host ? origin.step : undefined;
  }

  keyWithin(callKey: string): string {
    const { current } = this;
    return current === undefined ? callKey : keyOf(callKey, current);
  }

  /** The recorded type, if this is the very error that a wait has thrown. */
  typeOfWaitError(error: unknown): string | undefined {
    return this.#waitErrors?.get(error);
  }

  /** A failure beside a wait stands, though a slow `finally` may have let the signal be raised meanwhile. */
  suspensionDespite(error: unknown): Steps["suspension"] {
    return this.#errorsBesideWait?.has(error as object) ? undefined : this.suspension;
  }

  recorded({ name, error, retries, last_try, stopping }: Reply): void {
    const step = this.#sent.get(name);
    if (!step) return;
    this.#sent.delete(name);
    if (error) {
      this.#fail(step, new (error.permanent ? Permanent : Failure)(error.message, { type: error.type }));
      return;
    }
    const { context } = this.#host;
    context.retries = retries ?? context.retries;
    context.lastTry = last_try ?? context.lastTry;
    this.#isLeaving ||= stopping === true;
    const [place, result] = [this.#recordedCount++, parse(step.result)];
    if (this.#busy === 1 && this.#inOrder.isIdle) step.resolve(result);
    else this.#inOrder.add(place, () => step.resolve(result));
    this.#release();
  }

  /** The handler has ended, so a wait that has not raised its signal never will. Running steps can still be recorded. */
  end(): void {
    clearTimeout(this.#unwinding);
    this.#close("its handler has ended");
  }

  /** The call is cancelled or answered, so nothing more is recorded. */
  stop(why: string): void {
    this.#recordsNoMore = true;
    this.#close(why);
    for (const step of this.#sent.values()) this.#fail(step, this.#signal());
    this.#sent.clear();
  }

  /** Resolves when no step is running. It is nothing if none is. */
  idle(): Promise<void> | undefined {
    return this.#busy ? new Promise((resolve) => (this.#onIdle = resolve)) : undefined;
  }

  #take(given: string): string {
    const outer = this.current;
    if (outer !== undefined) {
      throw invalidStep(
        `\`${String(given)}\` is inside the step \`${outer}\`, and a step cannot hold a step or a wait`,
      );
    }
    const name = this.#names.take(given);
    if (this.#host.context.action === "revert") throw invalidStep(`a revert cannot have steps, such as \`${name}\``);
    return name;
  }

  #hasRoom(name: string, reject: Reject): boolean {
    if (this.#recordedCount + this.#busy < MOST_STEPS || !this.#host.record) return true;
    const message = `a run can have ${MOST_STEPS} steps, and \`${name}\` is one more`;
    this.#raise(reject, new Permanent(message, { type: "too_many_steps" }));
    return false;
  }

  /** False if it is not recorded. */
  #replay(name: string, resolve: Resolve, reject: Reject): boolean {
    const place = this.#places?.get(name);
    if (place === undefined) return false;
    const { result = null, error } = this.#record[place] as Recorded;
    this.#inOrder.add(place, () => (error ? this.#throw(reject, this.#waitError(error)) : resolve(result)));
    return true;
  }

  #waitError(recorded: RecordedError): Error {
    const error = errorOf(recorded);
    this.#waitErrors ??= new Map();
    this.#waitErrors.set(error, recorded.type);
    return error;
  }

  #begin(step: Step, work: () => unknown): void {
    this.#occupy();
    running.run(step, () => {
      try {
        const result = work();
        if (typeof (result as PromiseLike<unknown> | undefined)?.then !== "function") return this.#send(step, result);
        Promise.resolve(result).then(
          (value) => this.#send(step, value),
          (error) => this.#fail(step, error),
        );
      } catch (error) {
        this.#fail(step, error);
      }
    });
  }

  #send(step: Step, result: unknown): void {
    try {
      if (this.#recordsNoMore) throw this.#signal();
      step.result = encodeResult(result, `the step \`${step.step}\``);
    } catch (error) {
      this.#fail(step, error);
      return;
    }
    this.#sent.set(step.step, step);
    if (this.#host.record) this.#host.record(step.step, step.result, (performance.now() - step.began) / 1000);
    else this.recorded({ name: step.step });
  }

  #fail(step: Step, error: unknown): void {
    // Not at once, since a wait may be the next member of the same `Promise.all`.
    queueMicrotask(() => {
      this.#throw(step.reject, error);
      this.#release();
    });
  }

  #throw(reject: Reject, error: unknown): void {
    if (this.#pending.length && typeof error === "object" && error) {
      this.#errorsBesideWait ??= new WeakSet();
      this.#errorsBesideWait.add(error);
    }
    reject(error);
  }

  #wait<Result>(given: string, make: () => Wait): Promise<Result> {
    let isRecorded = false;
    const outcome = new Promise((resolve, reject) => {
      if (this.#closedBy) return this.#raise(reject);
      const name = this.#take(given);
      if (!this.#host.record) {
        throw invalidStep(
          `\`${name}\` waits, which needs a task. Enqueue the function, or use app.testing() in a test`,
        );
      }
      const wait = explained(name, make);
      isRecorded = this.#replay(name, (result) => resolve(wait.read ? this.#read(name, wait, result) : result), reject);
      if (isRecorded) return;
      const fields = explained(name, wait.ask);
      if (fields === undefined) return resolve([]);
      if (!this.#hasRoom(name, reject)) return;
      this.#firstWait ??= `{"name":${JSON.stringify(name)},${fields}}`;
      this.#hold(reject);
    });
    // The handler may be suspended at another wait before it comes to await this one.
    if (isRecorded) outcome.catch(() => {});
    return outcome as Promise<Result>;
  }

  /** A schema may take its time, and the call must not be suspended meanwhile for a wait beside it. */
  #read(name: string, wait: Wait, result: unknown): unknown {
    const misfit = (cause: unknown) => {
      const message = `what is recorded for the step \`${name}\` does not fit: ${(cause as Error).message}`;
      return Promise.reject(new Permanent(message, { type: wait.misfit ?? "invalid_result" }));
    };
    try {
      const value = wait.read?.(result);
      if (!(value instanceof Promise)) return value;
      this.#occupy();
      return value.catch(misfit).finally(() => this.#release());
    } catch (cause) {
      return misfit(cause);
    }
  }

  #occupy(): void {
    this.#busy++;
    clearImmediate(this.#closing);
    this.#closing = undefined;
  }

  #release(): void {
    if (--this.#busy) return;
    this.#onIdle?.();
    this.#suspendIfQuiet();
  }

  #hold(reject: Reject): void {
    this.#pending.push(reject);
    this.#suspendIfQuiet();
  }

  #suspendIfQuiet(): void {
    if (this.#pending.length && !this.#busy) this.#closing ??= setImmediate(() => this.#suspend());
  }

  #suspend(): void {
    // A step that is held back may be what the wait beside it is waiting for, so the next call must run it first.
    this.suspension = { wait: this.#holdsStepBack ? undefined : this.#firstWait };
    const signal = new Suspended();
    this.#unwinding = setTimeout(() => {
      this.#signalsLeft = 0;
      this.#host.fail(signal);
    }, UNWINDS_WITHIN_MS);
    this.#close(signal);
  }

  #close(by: Error | string): void {
    this.#closedBy ??= by;
    clearImmediate(this.#closing);
    if (this.#pending.length) for (const reject of this.#pending.splice(0)) reject(this.#signal());
  }

  #signal(): Error {
    if (typeof this.#closedBy === "string")
      this.#closedBy = new Stopped(`the call takes no more steps: ${this.#closedBy}`);
    return this.#closedBy as Error;
  }

  #raise(reject: Reject, error = this.#signal()): void {
    if (this.#signalsLeft-- > 0) reject(error);
    else this.#host.abandon(error);
  }
}

function explained<T>(name: string, make: () => T): T {
  try {
    return make();
  } catch (cause) {
    throw invalidStep(`the wait \`${name}\` is not valid: ${(cause as Error).message}`);
  }
}
