/** A turn of a handler lasts from when something wakes it until it has settled, which is when no microtask is left. */
import { unwatched } from "../running.js";

// Taken now, since a test may put fake timers in its place.
const { nextTick } = process;
const RESOLVED = Promise.resolve();

export class Turns {
  number = 0;
  /** This turn began with the handler's start or with an outcome, so it has the same place in every call. */
  isReacting = false;
  #isUnderWay = false;
  readonly #onSettled: () => void;

  constructor(onSettled: () => void) {
    this.#onSettled = onSettled;
  }

  get isUnderWay(): boolean {
    return this.#isUnderWay;
  }

  react(): void {
    this.isReacting = true;
    this.wake();
  }

  wake(): void {
    if (this.#begins()) unwatched(() => RESOLVED.then(this.#afterMicrotasks));
  }

  wakeInMicrotask(): void {
    if (this.#begins()) this.#afterMicrotasks();
  }

  #begins(): boolean {
    if (this.#isUnderWay) return false;
    this.#isUnderWay = true;
    this.number++;
    return true;
  }

  /** A tick that a microtask asks for comes after all microtasks. */
  readonly #afterMicrotasks = () => nextTick(this.#end);

  readonly #end = () => {
    this.#isUnderWay = this.isReacting = false;
    this.#onSettled();
  };
}
