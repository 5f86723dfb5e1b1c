/** One step, with its tries: replays those that are recorded, and runs the next. */
import { AsyncResource } from "node:async_hooks";
import { describe } from "../describe.js";
import { seconds } from "../durations.js";
import { type ErrorClass, isClassList, TimeoutError } from "../errors.js";
import { encodeResult, parse, stringify } from "../json.js";
import { only } from "../only.js";
import { running } from "../running.js";
import type { StepOptions } from "../tasks/context.js";
import type { RecordedError } from "../views.js";
import { rebuild, record } from "./failures.js";
import type { Ask } from "./journal.js";
import { checked, invalidStep } from "./names.js";
import type { Recorded } from "./protocol.js";
import type { Request, Shared } from "./request.js";
import { Within } from "./within.js";

/** The longest that `setTimeout` takes. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

// Taken now, since a test may put fake timers in their place.
const { setTimeout, clearTimeout } = globalThis;

interface Policy {
  maxRetries: number;
  retryDelay: number;
  retryOn?: readonly ErrorClass[];
  timeout?: number;
}

const PLAIN: Policy = { maxRetries: 0, retryDelay: 1 };

export function policyOf(name: string, options: StepOptions | undefined): Policy {
  if (options === undefined) return PLAIN;
  let policy: Policy;
  try {
    const given = only(options, "maxRetries", "retryDelay", "retryOn", "timeout");
    const { maxRetries = 0, retryDelay = 1, retryOn, timeout = Infinity } = given;
    if (!Number.isSafeInteger(maxRetries) || maxRetries < 0) {
      throw new TypeError("`maxRetries` must be a whole number, 0 or more");
    }
    if (retryOn && !isClassList(retryOn)) throw new TypeError("`retryOn` must be a list of error classes");
    policy = { maxRetries, retryDelay: seconds(retryDelay), retryOn };
    if (timeout !== Infinity) policy.timeout = seconds(timeout);
    if (policy.timeout === 0) throw new RangeError("`timeout` must be more than 0");
  } catch (cause) {
    throw invalidStep(`the step \`${name}\` is not valid: ${(cause as Error).message}`);
  }
  if (policy.maxRetries) checked(`${name} (delay ${policy.maxRetries})`);
  return policy;
}

export class Step implements Ask {
  /** That of the record which comes next: the step's own, or a try's. */
  name: string;
  readonly #own: string;
  readonly #shared: Shared;
  readonly #request: Request;
  readonly #policy: Policy;
  readonly #work: () => unknown;
  /** Counts on through retries of the task. */
  #try = 1;
  #hasBegun = false;
  /** The handler's async context, for a try that begins later. */
  #context: AsyncResource | undefined;
  /** What the last try threw, if it ran in this call. */
  #failed: { thrown: unknown } | undefined;

  constructor(shared: Shared, request: Request, name: string, policy: Policy, work: () => unknown) {
    this.name = this.#own = name;
    this.#shared = shared;
    this.#request = request;
    this.#policy = policy;
    this.#work = work;
  }

  start(): void {
    const mayRun = !this.#shared.journal.records.has(this.#own);
    this.#ask();
    if (mayRun && (!this.#hasBegun || this.#policy.maxRetries)) this.#context = new AsyncResource("BatonStep");
  }

  isGivenUp(): boolean {
    return this.#request.isGivenUp();
  }

  reject(error: unknown): void {
    this.#request.reject(error);
  }

  begin(): void {
    this.#hasBegun = true;
    if (this.#context) this.#context.runInAsyncScope(this.#run, this);
    else this.#run();
  }

  give({ name, result = null, error }: Recorded): void {
    if (name !== this.#own) this.#afterTry(error);
    else if (error) this.#throw(error);
    else this.#request.resolve(result);
  }

  get #tryName(): string {
    return `${this.#own} (try ${this.#try})`;
  }

  /** From 0, in the round of tries that each try of the task gives it. */
  get #retries(): number {
    return (this.#try - 1) % (this.#policy.maxRetries + 1);
  }

  #ask(): void {
    const { journal } = this.#shared;
    this.name = this.#policy.maxRetries && journal.records.has(this.#tryName) ? this.#tryName : this.#own;
    journal.ask(this);
  }

  #afterTry(error: RecordedError | null | undefined): void {
    const { journal } = this.#shared;
    const { records } = journal;
    if (journal.isClosed) {
      this.#shared.raise(this.#request);
      return;
    }
    const [name, retries] = [`${this.#own} (delay ${this.#try})`, this.#retries];
    this.#try++;
    const isDue = retries < this.#policy.maxRetries && !records.has(this.#own) && !records.has(this.#tryName);
    // With no task there is nothing to keep a wait, so the next try follows at once.
    if (!this.#shared.host.send || !(isDue || records.has(name) || records.wasLeftOpen(name))) {
      this.#ask();
      return;
    }
    const after = (error?.details as { retry_after?: number | string } | undefined)?.retry_after;
    const delay = after === undefined ? { sleep: this.#policy.retryDelay, backoff: retries } : { sleep: after };
    this.#shared.expectWait();
    journal.ask({
      name,
      wait: JSON.stringify({ name, ...delay }),
      isGivenUp: () => this.isGivenUp(),
      give: () => this.#ask(),
      reject: (signal) => this.reject(signal),
    });
  }

  #throw(recorded: RecordedError): void {
    const { blame, journal } = this.#shared;
    try {
      const error = this.#failed ? this.#failed.thrown : rebuild(this.#own, recorded);
      blame.stepThrew(this.#own, error, this.#failed !== undefined || !journal.records.hasMoreToCome);
      if (this.#failed) this.#request.reject(error);
      else this.#request.rejectQuietly(error);
    } catch (notWhole) {
      this.#shared.refuse(notWhole as Error);
      this.#shared.raise(this.#request);
    }
  }

  #run(): void {
    const began = performance.now();
    const { timeout } = this.#policy;
    const controller = timeout === undefined ? undefined : new AbortController();
    let timer: NodeJS.Timeout | undefined;
    let isOver = false;
    const end = (value: unknown, hasThrown = false, type?: string) => {
      if (isOver) return;
      isOver = true;
      clearTimeout(timer);
      const duration = `"duration":${Math.round(1000 * (performance.now() - began)) / 1e6}`;
      if (hasThrown) this.#fail(value, duration, type);
      else this.#succeed(value, duration);
    };
    running.run(new Within(this.#shared.host, { name: this.#own, timedOut: controller?.signal }), () => {
      if (timeout !== undefined) {
        const expire = () => {
          const error = new TimeoutError(`the step \`${this.#own}\` did not end within ${timeout} s`);
          end(error, true, "timeout");
          controller?.abort(error);
        };
        timer = setTimeout(expire, Math.min(1000 * timeout, LONGEST_TIMEOUT_MS));
      }
      try {
        const result = this.#work.call(undefined);
        if (typeof (result as PromiseLike<unknown> | undefined)?.then !== "function") return end(result);
        Promise.resolve(result).then(end, (error) => end(error, true));
      } catch (error) {
        end(error, true);
      }
    });
  }

  #succeed(result: unknown, duration: string): void {
    const name = this.#own;
    let text: string;
    try {
      text = encodeResult(result, `the step \`${name}\``);
    } catch (error) {
      this.#fail(error, duration);
      return;
    }
    this.#shared.journal.record(this, name, `"result":${text},${duration}`, () => ({ name, result: parse(text) }));
  }

  #fail(thrown: unknown, duration: string, type?: string): void {
    const { host, journal, blame } = this.#shared;
    const { maxRetries, retryOn } = this.#policy;
    const isRetried = maxRetries > 0 && !describe(thrown, retryOn).data.permanent;
    const isLast = !isRetried || this.#retries === maxRetries;
    // A handler that has ended cannot go past it, and with no task there is no replay.
    if (journal.isClosed || (!host.send && isLast)) {
      // A try that would have been followed by another is not the step's outcome.
      journal.abort(this, () => (isLast ? this.reject(thrown) : this.#shared.raise(this.#request)));
      return;
    }
    this.#failed = { thrown };
    const ending = describe(thrown, host.retryOn);
    if (type) ending.data.type = type;
    const text = stringify(record(thrown, ending));
    const [name, fields] = [isLast ? this.#own : this.#tryName, `"error":${text},${duration}`];
    if (isLast && isRetried) journal.note(this.#tryName, fields);
    if (isLast) blame.stepFailed(name);
    journal.record(this, name, fields, () => ({ name, error: parse(text) as RecordedError }));
  }
}
