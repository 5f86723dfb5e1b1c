/** Hands a function its steps' outcomes in the order in which they were recorded, so that a race has the same winner each time. */

// Taken now, since a test may put fake timers in its place.
const { nextTick } = process;
const SETTLED = Promise.resolve();

export class InOrder {
  /** By place in the record, with gaps. */
  readonly #due: ((() => void) | undefined)[] = [];
  #count = 0;
  #lowest = Infinity;
  #isBusy = false;

  get isIdle(): boolean {
    return !this.#isBusy;
  }

  add(place: number, handOver: () => void): void {
    this.#due[place] = handOver;
    this.#count++;
    this.#lowest = Math.min(this.#lowest, place);
    if (!this.#isBusy) this.#later();
  }

  /** A tick that a microtask asks for comes after all microtasks, so the function has by then gone as far as it can. */
  #later(): void {
    this.#isBusy = true;
    SETTLED.then(() => nextTick(() => this.#next()));
  }

  #next(): void {
    while (!this.#due[this.#lowest]) this.#lowest++;
    const handOver = this.#due[this.#lowest] as () => void;
    this.#due[this.#lowest] = undefined;
    if (--this.#count) this.#later();
    else [this.#isBusy, this.#lowest] = [false, Infinity];
    handOver();
  }
}
