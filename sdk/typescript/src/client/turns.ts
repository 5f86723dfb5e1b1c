/** Seconds. Node's timers cannot be set for longer. */
export const LONGEST_TIMER = 2_000_000;

/** Lets so many go on at once, in the order in which they asked. */
export class Turns {
  #free: number;
  readonly #waiting = new Set<() => void>();

  constructor(count: number) {
    this.#free = count;
  }

  /** How many are waiting. */
  get size(): number {
    return this.#waiting.size;
  }

  /** False if its turn has not come within `seconds`. */
  take(seconds: number): boolean | Promise<boolean> {
    if (this.#free > 0) return this.#free-- > 0;
    return new Promise((resolve) => {
      const end = (isTaken = true) => {
        clearTimeout(timer);
        this.#waiting.delete(end);
        resolve(isTaken);
      };
      const timer = seconds < LONGEST_TIMER ? setTimeout(end, 1000 * seconds, false) : undefined;
      this.#waiting.add(end);
    });
  }

  release(): void {
    const [next] = this.#waiting;
    if (next) next();
    else this.#free++;
  }
}
