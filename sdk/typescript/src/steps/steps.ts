/** The steps and waits of one call, as its handler asks for them, and how they end that call. */
import { type CallError, describe } from "../describe.js";
import { Failure } from "../errors.js";
import { Event } from "../event.js";
import { Message } from "../message.js";
import { running } from "../running.js";
import type { Durable, StepOptions } from "../tasks/context.js";
import { Blame } from "./blame.js";
import type { Filled } from "./defaults.js";
import { endingOf } from "./failures.js";
import type { Habits } from "./habits.js";
import { type Handler, Journal } from "./journal.js";
import { AGAIN_NOTE, checked, INPUT_NOTE, invalidStep, Names, type Use } from "./names.js";
import type { Host, News, Past, Recorded, Reply } from "./protocol.js";
import { Request, type Shared } from "./request.js";
import { Cancelled, Stopped, Suspended } from "./signals.js";
import { policyOf, Step } from "./step.js";
import { Wait } from "./wait.js";
import { forFirst, forMessage, forTask, forTasks, forTime, type Kind, subtaskOf } from "./waits.js";
import { Watcher } from "./watcher.js";
import { type InStep, Within } from "./within.js";

/** A handler that has caught so many signals is in a loop, and is left on a promise that never settles. */
const MOST_SIGNALS = 1_000;
/** How long a handler has to end once it is suspended. */
const UNWINDS_WITHIN_MS = 5_000;

const RACED_OUTSIDE =
  "a step or a wait is in a race with work that is in no step, such as a timer, and a replay could not tell which won. " +
  "Give it a `timeout`, or use ctx.first";

export class Steps implements Durable, Shared, Handler {
  readonly journal: Journal;
  readonly blame = new Blame();
  lastGivenTurn = 0;
  isSuspended = false;
  readonly #past: Past;
  readonly #habits: Habits;
  readonly #names = new Names();
  #patches: Map<string, boolean> | undefined;
  #watcher: Watcher | undefined;
  /** Whether the handler has yet to end. Before and after it, only middleware runs. */
  #isInHandler = false;
  #hasMiddlewareAsked = false;
  #hasAsked = false;
  /** What to do about the input, before the first step or wait. */
  #input: { filled: Filled } | "missed" | undefined;
  #hasInputNote = false;
  /** Once this is set, nothing more begins. The signal is made only if something is there to throw it. */
  #closedBy: Error | string | undefined;
  #signalsLeft = MOST_SIGNALS;
  #unwinding: NodeJS.Timeout | undefined;
  #refusal: Error | undefined;
  #successor: string | undefined;
  #isCleaningUp = false;
  #afterCleanup: (() => void) | undefined;

  constructor(
    readonly host: Host,
    past: Past,
    habits: Habits,
  ) {
    this.#past = past;
    this.#habits = habits;
    this.journal = new Journal(host, past, this);
  }

  // These are bound, so that a handler can take them out of the context.
  readonly step = ((given: string, first: unknown, second?: unknown) =>
    this.#request(given, (request, name) => {
      const [options, work] = second === undefined ? [undefined, first] : [first as StepOptions, second];
      if (typeof work !== "function") throw invalidStep(`the step \`${name}\` needs a function, as in () => work()`);
      new Step(this, request, name, policyOf(name, options), work as () => unknown).start();
    })) as Durable["step"];

  readonly sleep: Durable["sleep"] = (name, time) => this.#wait(name, () => forTime(time));
  readonly receive: Durable["receive"] = (what: string | Message | Event, options?: object) => {
    const name = what instanceof Event ? what.stepName : what instanceof Message ? what.name : what;
    return this.#wait<never>(name, () => forMessage(what, options));
  };
  readonly call: Durable["call"] = (name, task) => this.#wait(name, () => forTask(task));
  readonly gather: Durable["gather"] = (name: string, tasks: Iterable<unknown>, options?: object) =>
    this.#wait<never>(name, () => forTasks(tasks, options));
  readonly first: Durable["first"] = (name, sides) => this.#wait(name, () => forFirst(sides));

  readonly patched: Durable["patched"] = (given) => {
    const name = checked(`${checked(given)} (patched)`);
    this.#checkPlace(name);
    this.#patches ??= new Map();
    const known = this.#patches.get(name);
    if (known !== undefined) return known;
    const { records } = this.journal;
    const isNew = !records.past(name) && !records.hasMoreToCome;
    if (isNew && !this.#closedBy) this.journal.note(name, `"result":true`);
    this.#patches.set(name, isNew || !!records.past(name));
    return isNew || !!records.past(name);
  };

  readonly continueAsNew: Durable["continueAsNew"] = (task) => {
    if (this.#watcher?.hasLostToOutside) this.refuse(invalidStep(RACED_OUTSIDE));
    if (this.#closedBy) throw this.#signal();
    this.#checkPlace("continueAsNew");
    this.#checkTask("continueAsNew");
    this.#successor = explained("the task of `continueAsNew`", () => subtaskOf(task));
    this.#unwind();
    throw this.#signal();
  };

  /** The step whose function is asking. */
  get current(): InStep | undefined {
    const origin = running.getStore();
    return origin instanceof Within && origin.call === this.host ? origin.step : undefined;
  }

  /** The input with the defaults that its schema made in an earlier call. */
  get recordedInput(): unknown {
    return this.journal.records.past(INPUT_NOTE)?.result;
  }

  /** Nothing has looked for defaults in the input, so this call can have no steps. */
  missInput(): void {
    this.#input = "missed";
  }

  /** Calls the handler. `filled` is what must be recorded of its input. */
  run(handler: () => unknown, isWatched: boolean, filled: Filled): unknown {
    if (filled || this.#past.cleanup) this.#input ??= { filled };
    if (!isWatched || this.#closedBy) return handler();
    const hasPast = this.journal.records.seen > 0 || this.journal.records.expectsOpen;
    const mayGoOn = (promises: number) => hasPast || this.#habits.mayGoOn(promises, this.journal.records.seen);
    const watcher = this.#watcher ?? new Watcher(this.journal.turns, mayGoOn);
    [this.#watcher, this.#isInHandler] = [watcher, true];
    this.journal.turns.react();
    const leave = () => {
      this.#isInHandler = false;
      this.journal.turns.wake();
    };
    let result: unknown;
    try {
      result = running.run(new Within(this.host, undefined, watcher), handler);
      watcher.follow(result);
      // A thenable may do its work each time that it is subscribed to.
      result = Promise.resolve(result);
      return result;
    } finally {
      if (result) (result as Promise<unknown>).then(leave, leave);
      else leave();
    }
  }

  recorded(reply: Reply): void {
    this.journal.recorded(reply);
  }

  outcome(outcome: Recorded & News): void {
    this.journal.outcome(outcome);
  }

  /** The executor will call the function again. */
  suspend(): void {
    if (this.#closedBy) return;
    if (this.journal.state === "busy" && this.#watcher?.isRacingOutside()) this.refuse(invalidStep(RACED_OUTSIDE));
    else this.#unwind();
  }

  /** The handler has thrown. If it was tidying up, its other branches may be too, and `then` waits for them. */
  afterCleanup(then: () => void): void {
    if (!this.#isCleaningUp || this.#closedBy) {
      then();
      return;
    }
    this.#afterCleanup = then;
    this.journal.turns.wake();
  }

  /** The handler has ended. Running steps can still be recorded. */
  end(hasReturned = false): void {
    if (hasReturned) this.journal.beginLast();
    clearTimeout(this.#unwinding);
    this.#close("its handler has ended");
  }

  /** The call is cancelled or answered, so nothing more is recorded. */
  stop(why: string): void {
    this.#close(why, true);
  }

  /** Resolves when no step is running. It is nothing if none is. */
  idle(): Promise<void> | undefined {
    return this.journal.idle();
  }

  /** The call's answer, if it does not depend on how the handler has ended. */
  finish(): string | CallError | undefined {
    if (this.#refusal) return describe(this.#refusal);
    if (this.#successor) this.host.send?.("continue", `"task":${this.#successor}`);
    return this.isSuspended ? "null" : undefined;
  }

  /** Tells the executor which records led to this error, and gives the call's answer. */
  failWith(error: unknown): CallError {
    const causes = this.blame.causesOf(error);
    if (causes.steps.length || causes.waits.length) this.host.send?.("forget", JSON.stringify(causes).slice(1, -1));
    const described = endingOf(error) ?? describe(error, this.host.retryOn);
    const type = this.blame.typeOfWaitError(error) ?? (this.#isCleaningUp && error instanceof Cancelled && "cancelled");
    // A retry would meet the same recorded error.
    if (type) Object.assign(described.data, { type, permanent: true });
    return described;
  }

  // The journal, the steps and the waits call these.

  hasOutsideWork(): boolean {
    if (this.#watcher?.isOn && this.#watcher.hasOutsideWork()) return true;
    // Middleware is not watched, since it may keep work going for as long as the handler runs.
    return !this.#isInHandler && !this.#afterCleanup && !this.#hasMiddlewareAsked;
  }

  cancelled({ error }: Recorded): Error {
    this.#isCleaningUp = true;
    return new Cancelled(error?.message);
  }

  overLimit(error: Error): Error | undefined {
    if (this.#signalsLeft-- > 0) return error;
    this.host.abandon(error);
    return undefined;
  }

  rests(): void {
    if (this.#afterCleanup && !this.journal.isAwaited && !this.hasOutsideWork()) this.#afterCleanup();
  }

  refuse(error: Error): void {
    if (this.#closedBy) return;
    this.#refusal = error;
    this.host.fail(error);
    this.#close(error.message);
  }

  raise(request: Request): void {
    const signal = this.overLimit(this.#signal());
    if (signal) request.rejectQuietly(signal);
  }

  expectWait(): void {
    this.#needWatching();
  }

  #wait<Result>(given: string, make: () => Kind): Promise<Result> {
    return this.#request(given, (request, name) => {
      this.#checkTask(name);
      const kind = explained(`the wait \`${name}\``, make);
      const isRecorded = this.journal.records.has(name);
      const fields = isRecorded ? undefined : explained(`the wait \`${name}\``, kind.ask);
      if (!isRecorded && fields === undefined) return request.resolve([]);
      this.#hasMiddlewareAsked = !this.#isInHandler;
      this.#needWatching();
      this.journal.ask(new Wait(this, request, name, kind, fields));
    }) as Promise<Result>;
  }

  #request(given: string, ask: (request: Request, name: string) => void): Promise<unknown> {
    const request = new Request(this, this.#watcher);
    try {
      if (!this.#closedBy) request.use = this.#take(given);
      if (this.#closedBy || !request.use) this.raise(request);
      else ask(request, request.use.name);
    } catch (error) {
      request.reject(error);
    }
    return request.promise;
  }

  #checkPlace(name: string): void {
    const outer = this.current?.name;
    if (outer !== undefined) {
      const why = "a step cannot hold a step or a wait";
      const error = invalidStep(`\`${String(name)}\` is inside the step \`${outer}\`, and ${why}`);
      // A framework may catch it and go on, as the AI SDK does with a tool's errors.
      if (this.host.send) this.refuse(error);
      throw error;
    }
    if (this.host.context.action === "revert") throw invalidStep(`a revert cannot have steps, such as \`${name}\``);
    if (this.#past.waits !== true) {
      const message = "the executor is too old for this library's steps and waits; upgrade it";
      throw new Failure(message, { type: "invalid_step" });
    }
  }

  #checkTask(name: string): void {
    if (this.host.send) return;
    throw invalidStep(`\`${name}\` waits, which needs a task. Enqueue the function, or use app.testing() in a test`);
  }

  #take(given: string): Use {
    this.#checkPlace(given);
    const { turns } = this.journal;
    // An unwatched handler has no turns before its first step, and nothing before that to race with.
    if (this.#hasAsked || this.#watcher) turns.wake();
    else turns.react();
    const last = this.#names.last(given);
    const use = this.#names.take(given, turns.number, !turns.isReacting);
    this.#hasAsked = this.#habits.hasSteps = true;
    this.blame.wentOn();
    if (this.#input) this.#noteInput(this.#input);
    if (!turns.isReacting && (last || this.journal.hasAsks)) this.#needWatching();
    if (!this.#watcher?.isOn) return use;
    if (this.#watcher.hasLostToOutside) this.refuse(invalidStep(RACED_OUTSIDE));
    if (last && last.turn !== use.turn && this.#couldComeBefore(last, this.#watcher)) {
      const why = "after work that is in no step, so a replay could give one the other's result";
      this.refuse(invalidStep(`two branches ask for \`${given}\` ${why}; give each its own name`));
    }
    this.#watcher.catchUp();
    return use;
  }

  /** Whether, in another call, the code that is running could take its name before `last` is taken. */
  #couldComeBefore(last: Use, watcher: Watcher): boolean {
    if (!this.journal.turns.isReacting) return watcher.after < last.turn;
    return last.isAfterOutsideWork && !last.isOver && this.lastGivenTurn < last.turn;
  }

  #noteInput(input: { filled: Filled } | "missed"): void {
    this.#input = undefined;
    if (input === "missed") this.#callAgain();
    else if (input.filled instanceof Error) this.refuse(input.filled);
    else if (!this.#hasInputNote && !this.journal.records.past(INPUT_NOTE)) {
      this.#hasInputNote = true;
      this.journal.note(INPUT_NOTE, `"result":${input.filled ?? "null"}`);
    }
  }

  #needWatching(): void {
    this.#habits.needsWatching = true;
    // Middleware that asks before the handler has begun has no branch beside it.
    if (!this.#watcher?.isOn && this.host.send && this.host.hasHandlerBegun) this.#callAgain();
  }

  /** What this handler waits for is not known. It is handed back once its running steps have ended, and then watched. */
  #callAgain(): void {
    const { journal } = this;
    if (journal.holdsWaits) return;
    journal.isLeaving = journal.holdsWaits = true;
    if (!journal.records.past(AGAIN_NOTE)) journal.note(AGAIN_NOTE, `"result":null`);
  }

  #unwind(): void {
    const signal = new Suspended();
    this.isSuspended = true;
    this.#unwinding = setTimeout(() => {
      this.#signalsLeft = 0;
      this.host.fail(signal);
    }, UNWINDS_WITHIN_MS);
    this.#close(signal);
  }

  #close(by: Error | string, all = false): void {
    this.#closedBy ??= by;
    if (this.#hasAsked && this.#watcher?.hasSeenRace) this.#habits.needsWatching = true;
    this.#watcher?.stop();
    for (const ask of this.journal.close(all)) ask.reject(this.#signal());
    this.#afterCleanup?.();
  }

  #signal(): Error {
    if (typeof this.#closedBy === "string") {
      this.#closedBy = new Stopped(`the call takes no more steps: ${this.#closedBy}`);
    }
    return this.#closedBy as Error;
  }
}

function explained<T>(what: string, make: () => T): T {
  try {
    return make();
  } catch (cause) {
    throw invalidStep(`${what} is not valid: ${(cause as Error).message}`);
  }
}
