/** Gives a handler its outcomes one at a time, in the order of the record, and tells the executor what it is blocked on. */
import { Failure, Permanent } from "../errors.js";
import { running } from "../running.js";
import { CANCELLED } from "./names.js";
import type { Host, News, Past, Recorded, Reply, State } from "./protocol.js";
import { Records } from "./records.js";
import { Turns } from "./turns.js";

const MOST_STEPS = 10_000;
/** How long a replay waits for outside work to come to the next record. */
const PATIENCE_MS = 5_000;

// Taken now, since a test may put fake timers in their place.
const { setTimeout, clearTimeout } = globalThis;

/** A step or a wait that the handler has asked for, and that has not been given its outcome. */
export interface Ask {
  name: string;
  /** For a step with no record: runs it. */
  begin?(): void;
  /** For a wait with no record: its JSON. */
  wait?: string;
  takesMessage?: boolean;
  /** It has lost its race, and nothing else waits for it. */
  isGivenUp(): boolean;
  give(record: Recorded): void;
  reject(error: unknown): void;
}

/** What the journal needs to know of the handler. */
export interface Handler {
  hasOutsideWork(): boolean;
  /** The error for each step and wait that the record `(cancelled)` comes to. */
  cancelled(record: Recorded): Error;
  /** The error for one that is over the limit, or nothing if the handler is given no more errors. */
  overLimit(error: Error): Error | undefined;
  /** Called at each turn's end, if it has no outcome to come and nothing is running. */
  rests(): void;
}

export class Journal {
  readonly records: Records;
  readonly turns = new Turns(() => running.run(this.#host, () => this.#settled()));
  /** Nothing more begins, and the executor is asked to call the function again. */
  isLeaving = false;
  /** Nor does any wait. */
  holdsWaits = false;
  /** The handler has ended or is being unwound. Steps that are running can still be recorded. */
  isClosed = false;
  state: State | undefined;
  readonly #host: Host;
  readonly #handler: Handler;
  readonly #asks = new Map<string, Ask>();
  /** Those with no record that have not begun. */
  readonly #fresh = new Set<Ask>();
  /** Those among the fresh that the executor still has open from an earlier call. */
  #leftOpen: Set<Ask> | undefined;
  /** The steps among them that were asked for in this turn. */
  #stepsOfTurn: Ask[] = [];
  readonly #opened = new Set<Ask>();
  /** Steps that have begun and are not recorded yet. */
  readonly #running = new Set<Ask>();
  /** What has been sent and has no reply yet. A note has no record to hand over. */
  readonly #sent = new Map<string, (() => Recorded) | undefined>();
  /** Outcomes that have no place in the record, or whose place has come already. */
  readonly #ready: (() => void)[] = [];
  #isReading = false;
  #isGoingOn = false;
  #patience: NodeJS.Timeout | undefined;
  #isOutOfPatience = false;
  #hasWarned = false;
  #saidSeen = -1;
  /** A wait has been opened or dropped since the last `settled`. */
  #owesWord = false;
  #onIdle: (() => void) | undefined;

  constructor(host: Host, past: Past, handler: Handler) {
    this.#host = host;
    this.#handler = handler;
    this.records = new Records(past);
    this.isLeaving = past.check !== undefined;
  }

  /** The steps that the handler wants, and that have not begun. */
  get held(): string[] {
    return [...this.#fresh].filter((ask) => ask.begin && !ask.isGivenUp()).map((ask) => ask.name);
  }

  get hasAsks(): boolean {
    return this.#asks.size > 0;
  }

  /** Whether the handler waits for any step or wait. */
  get isAwaited(): boolean {
    for (const ask of this.#asks.values()) if (!ask.isGivenUp()) return true;
    return false;
  }

  ask(ask: Ask): void {
    const { records } = this;
    const [isRecorded, wasOpen] = [records.has(ask.name), records.wasLeftOpen(ask.name)];
    this.#asks.set(ask.name, ask);
    records.claim(ask.name);
    this.turns.wake();
    if (isRecorded) return;
    if (wasOpen) this.#leftOpen = (this.#leftOpen ?? new Set()).add(ask);
    if (ask.begin && records.isCaughtUp && !this.#fresh.size && this.#mayBegin) {
      this.#begin(ask);
      return;
    }
    this.#fresh.add(ask);
    if (ask.begin) this.#stepsOfTurn.push(ask);
  }

  /** The handler has returned before it has settled. The steps that it asked for on its way out run, as they would have at once. */
  beginLast(): void {
    for (const ask of this.#stepsOfTurn) {
      if (!this.isClosed && this.#mayBegin && !ask.isGivenUp() && this.#fresh.delete(ask)) this.#begin(ask);
    }
  }

  get #mayBegin(): boolean {
    return !this.isLeaving && this.state !== "blocked";
  }

  /** Records a step that has ended, under `name`. `fields` is JSON with no braces, and `read` gives the same as a record. */
  record(ask: Ask, name: string, fields: string, read: () => Recorded): void {
    if (!this.#running.has(ask)) return;
    if (name !== ask.name) {
      this.#asks.delete(ask.name);
      this.#asks.set(name, ask);
      ask.name = name;
    }
    this.#send(name, fields, read);
  }

  /** Records what nothing waits for. */
  note(name: string, fields: string): void {
    this.#send(name, fields, undefined);
  }

  #send(name: string, fields: string, read: (() => Recorded) | undefined): void {
    this.#sent.set(name, read);
    if (this.#host.send) this.#host.send("step", `"name":${JSON.stringify(name)},${fields}`);
    else this.recorded({ name });
  }

  /** Ends a step whose failure is not recorded. `reject` tells the handler, in its turn. */
  abort(ask: Ask, reject: () => void): void {
    if (!this.#running.delete(ask)) return;
    this.#asks.delete(ask.name);
    this.#ready.push(reject);
    this.turns.wake();
  }

  recorded(reply: Reply): void {
    const { name, error } = reply;
    const [read, ask] = [this.#sent.get(name), this.#asks.get(name)];
    if (!this.#sent.delete(name)) return;
    this.#hear(reply);
    if (error) {
      const refusal = new (error.permanent ? Permanent : Failure)(error.message, { type: error.type });
      if (read && ask) this.abort(ask, () => ask.reject(refusal));
      else this.#host.fail(refusal);
      this.turns.wake();
      return;
    }
    // The executor ignores a `settled` that has not counted this.
    this.state = undefined;
    this.records.seen++;
    if (!read || !ask) {
      this.turns.wake();
      return;
    }
    this.#running.delete(ask);
    // The usual case, of one step after another: the handler has settled, and nothing comes before this.
    if (this.#asks.size === 1 && !this.turns.isUnderWay && !this.#isReading && !this.#isGoingOn && !this.records.next) {
      this.#give(read());
    } else {
      this.records.add(read());
      this.turns.wake();
    }
  }

  outcome(outcome: Recorded & News): void {
    this.#hear(outcome);
    this.state = undefined;
    this.records.seen++;
    this.records.add(outcome);
    this.turns.wake();
    const ask = this.#asks.get(outcome.name);
    if (!ask) return;
    this.#opened.delete(ask);
    this.#fresh.delete(ask);
  }

  #hear({ attempt, retries, last_try, stopping }: News): void {
    const { context } = this.#host;
    context.attempt = attempt ?? context.attempt;
    context.retries = retries ?? context.retries;
    context.lastTry = last_try ?? context.lastTry;
    this.isLeaving ||= stopping === true;
  }

  /** Holds back all other outcomes until a schema has read this one. `reading` gives the function that hands it over. */
  pauseFor(reading: Promise<() => void>): void {
    this.#isReading = true;
    reading.then((handOver) => {
      this.#isReading = false;
      this.#ready.unshift(handOver);
      this.turns.wake();
    });
  }

  /** Gives those that will now never have an outcome. With `all`, running steps are not recorded either. */
  close(all: boolean): Ask[] {
    this.isClosed = true;
    clearTimeout(this.#patience);
    if (all) {
      this.#running.clear();
      this.#sent.clear();
      this.#onIdle?.();
    }
    if (!this.#asks.size) return [];
    const ended = [...this.#asks.values()].filter((ask) => !this.#running.has(ask));
    for (const ask of ended) this.#asks.delete(ask.name);
    return ended;
  }

  /** Resolves when no step is running. It is nothing if none is. */
  idle(): Promise<void> | undefined {
    return this.#isIdle ? undefined : new Promise((resolve) => (this.#onIdle = resolve));
  }

  get #isIdle(): boolean {
    return !this.#running.size && !this.#sent.size;
  }

  #settled(): void {
    if (this.#stepsOfTurn.length) this.#stepsOfTurn = [];
    if (this.#isIdle) this.#onIdle?.();
    if (this.#isReading || this.#handOver() || this.isClosed) return;
    this.#isGoingOn = true;
    this.#goOn();
    this.#isGoingOn = false;
    if (this.#isIdle) this.#handler.rests();
  }

  /** False if the handler has been given all that it can be. */
  #handOver(): boolean {
    const { records } = this;
    const ready = this.#ready.shift();
    if (ready) return this.#react(ready);
    if (!this.#asks.size) return false;
    const late = records.takeLate();
    if (late) return this.#give(late);
    let isBusy: boolean | undefined;
    const mustWait = () => (isBusy ??= this.#waitsForOutsideWork());
    for (let next = records.next; next; next = records.next) {
      if (next.name === CANCELLED && !this.isClosed) return !this.isAwaited || this.#cancel();
      if (this.#asks.has(next.name)) return this.#give(records.takeNext());
      if (mustWait()) return true;
      records.passOver();
    }
    if (records.expectsOpen && mustWait()) return true;
    records.passOverOpen();
    return false;
  }

  #waitsForOutsideWork(): boolean {
    if (this.isClosed || this.#isOutOfPatience || !this.#handler.hasOutsideWork()) return false;
    this.#patience ??= setTimeout(() => {
      this.#isOutOfPatience = true;
      this.turns.wake();
    }, PATIENCE_MS);
    return true;
  }

  #give(record: Recorded): true {
    const ask = this.#asks.get(record.name);
    this.#asks.delete(record.name);
    return this.#react(() => ask?.give(record));
  }

  #react(handOver: () => void): true {
    clearTimeout(this.#patience);
    [this.#patience, this.#isOutOfPatience] = [undefined, false];
    this.turns.react();
    handOver();
    return true;
  }

  #cancel(): true {
    const record = this.records.takeNext();
    const asks = [...this.#fresh];
    this.#fresh.clear();
    for (const ask of asks) this.#asks.delete(ask.name);
    const error = this.#handler.cancelled(record);
    return this.#react(() => {
      for (const ask of asks) ask.reject(error);
    });
  }

  /** Begins what is new, closes what is given up, and says how the handler stands. */
  #goOn(): void {
    if (this.state === "blocked" || (!this.#fresh.size && !this.#opened.size)) return;
    let [hasChanged, isHeld] = [false, false];
    const drop = (ask: Ask) => {
      this.#host.send?.("drop", `"name":${JSON.stringify(ask.name)}`);
      hasChanged = true;
    };
    for (const ask of this.#opened) {
      if (!ask.takesMessage || !ask.isGivenUp()) continue;
      this.#opened.delete(ask);
      this.#fresh.add(ask);
      drop(ask);
    }
    for (const ask of this.#fresh) {
      if ((ask.begin || ask.takesMessage) && ask.isGivenUp()) {
        if (this.#leftOpen?.delete(ask)) drop(ask);
      } else if (ask.begin ? this.isLeaving : this.holdsWaits) {
        isHeld = true;
      } else {
        this.#fresh.delete(ask);
        this.#leftOpen?.delete(ask);
        hasChanged ||= !ask.begin;
        this.#begin(ask);
      }
      if (this.isClosed) return;
    }
    this.#owesWord ||= hasChanged;
    if (this.#opened.size || this.#owesWord || isHeld) this.#say(isHeld);
  }

  #say(isHeld: boolean): void {
    // A reply is on its way, so the executor would ignore it.
    if (this.#sent.size || this.#ready.length || this.records.next) return;
    let state: State = "running";
    if (!this.#running.size) {
      if (isHeld) state = "held";
      else state = this.#opened.size && !this.#handler.hasOutsideWork() ? "blocked" : "busy";
    }
    const { seen } = this.records;
    if (!this.#owesWord && state === this.state && seen === this.#saidSeen) return;
    [this.state, this.#saidSeen, this.#owesWord] = [state, seen, false];
    this.#host.send?.("settled", `"seen":${seen},"state":"${state}"`);
  }

  #begin(ask: Ask): void {
    if (this.records.seen + this.#running.size + this.#opened.size >= MOST_STEPS && this.#host.send) {
      const message = `a run can have ${MOST_STEPS} steps, and \`${ask.name}\` is one more`;
      const error = this.#handler.overLimit(new Permanent(message, { type: "too_many_steps" }));
      this.#asks.delete(ask.name);
      if (error) this.#ready.push(() => ask.reject(error));
      this.turns.wake();
    } else if (ask.begin) {
      this.#warnOfPassed(ask.name);
      this.#running.add(ask);
      ask.begin();
    } else {
      this.#opened.add(ask);
      this.#host.send?.("wait", `"wait":${ask.wait}`);
    }
  }

  #warnOfPassed(name: string): void {
    const { passedOver } = this.records;
    if (this.#hasWarned || !passedOver.size) return;
    this.#hasWarned = true;
    const names = [...passedOver.keys()].slice(0, 5).map((each) => `\`${each}\``);
    const more = passedOver.size > names.length ? ` and ${passedOver.size - names.length} more` : "";
    this.#host.warn(
      `the step \`${name}\` begins, and the function has not asked for the recorded ${names.join(", ")}${more}. ` +
        "If a step was renamed, it runs again under its new name",
    );
  }
}
