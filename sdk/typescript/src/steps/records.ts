/** The records of a stage, in the executor's order, and how far the handler has come through them. */
import { isNote } from "./names.js";
import type { Past, Recorded } from "./protocol.js";

interface Passed {
  place: number;
  record: Recorded;
}

export class Records {
  /** How many the executor has told of, which is the protocol's `seen`. */
  seen: number;
  /** Those from earlier calls, by name. */
  readonly #past: Map<string, Recorded> | undefined;
  /** With no notes. One is let go when the handler has come to it. */
  readonly #queue: (Recorded | undefined)[];
  readonly #pastLength: number;
  #place = 0;
  /** The names of those in the queue. */
  readonly #ahead = new Set<string>();
  readonly #passed = new Map<string, Passed>();
  /** Those that were passed over and have been asked for since. The earliest is last, once they are sorted. */
  readonly #late: Passed[] = [];
  #isSorted = true;
  /** The waits that earlier calls left open, and that this one has not asked for. */
  readonly #open: Set<string> | undefined;
  #expectsOpen = true;

  constructor({ steps = [], open }: Past) {
    this.seen = steps.length;
    this.#queue = steps.filter(({ name }) => !isNote(name));
    this.#pastLength = this.#queue.length;
    for (const record of this.#queue) this.#ahead.add((record as Recorded).name);
    if (steps.length) this.#past = new Map(steps.map((record) => [record.name, record]));
    if (open?.length) this.#open = new Set(open);
  }

  /** The record of an earlier call. */
  past(name: string): Recorded | undefined {
    return this.#past?.get(name);
  }

  /** Whether it has a record that the handler has not been given. */
  has(name: string): boolean {
    return this.#ahead.has(name) || this.#passed.has(name);
  }

  wasLeftOpen(name: string): boolean {
    return this.#open?.has(name) === true;
  }

  add(record: Recorded): void {
    this.#queue.push(record);
    this.#ahead.add(record.name);
    this.#open?.delete(record.name);
  }

  /** The handler has asked for it. */
  claim(name: string): void {
    this.#open?.delete(name);
    const passed = this.#passed.get(name);
    if (!passed) return;
    this.#passed.delete(name);
    this.#late.push(passed);
    this.#isSorted = false;
  }

  takeLate(): Recorded | undefined {
    if (!this.#isSorted) this.#late.sort((a, b) => b.place - a.place);
    this.#isSorted = true;
    return this.#late.pop()?.record;
  }

  get next(): Recorded | undefined {
    return this.#queue[this.#place];
  }

  takeNext(): Recorded {
    const record = this.next as Recorded;
    this.#queue[this.#place++] = undefined;
    this.#ahead.delete(record.name);
    return record;
  }

  passOver(): void {
    const record = this.takeNext();
    this.#passed.set(record.name, { place: this.#place, record });
  }

  get passedOver(): ReadonlyMap<string, unknown> {
    return this.#passed;
  }

  /** Those, and the ones that it has not come to. */
  get unasked(): string[] {
    return [...this.#passed.keys(), ...this.#ahead];
  }

  get expectsOpen(): boolean {
    return this.#expectsOpen && !!this.#open?.size;
  }

  passOverOpen(): void {
    this.#expectsOpen = false;
  }

  /** An earlier call went further than this one has come. */
  get hasMoreToCome(): boolean {
    return this.#place < this.#pastLength || this.expectsOpen;
  }

  /** Nothing is left that could decide a race which a new step is in. */
  get isCaughtUp(): boolean {
    return !this.hasMoreToCome && !this.#passed.size && !this.#late.length;
  }
}
