/**
 * Decides which calls of a task have their promises watched, which costs some microseconds for each. A task that has only
 * plain steps, or none, does not need that. Its first calls in a process are watched, to find out.
 */

const TRIAL_CALLS = 100;
const PROMISES_FOR_A_CALL = 50;
/** A call that is only on trial is left alone after so many, and some more for each of its steps. */
const MOST_PROMISES = 2_000;

export class Habits {
  /** It has had a wait, a race, or steps whose order depends on outside work. */
  needsWatching = false;
  hasSteps = false;
  #trialsLeft: number;

  constructor(takesContext: boolean) {
    this.#trialsLeft = takesContext ? TRIAL_CALLS : 0;
  }

  /** Asked once for each call that has no past. */
  watchesNext(): boolean {
    return this.needsWatching || this.#trialsLeft-- > 0;
  }

  /** Asked at each promise of such a call. */
  mayGoOn(promises: number, steps: number): boolean {
    if (promises % PROMISES_FOR_A_CALL === 0) this.#trialsLeft--;
    return this.needsWatching || promises <= MOST_PROMISES + PROMISES_FOR_A_CALL * steps;
  }
}
