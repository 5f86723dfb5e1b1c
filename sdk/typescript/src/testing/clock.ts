/** A test's time, in whole milliseconds from its start. */
import { type Duration, seconds } from "../durations.js";

/** When something falls due, by each of the clock's two hands. */
export interface Moment {
  readonly now: number;
  readonly advanced: number;
}

/**
 * `now` jumps ahead to whatever is due next, and `advanced` moves only by `advance`. Timeouts go by the second, so that
 * another task's delay does not take away the chance to send a message. On a manual clock the two are one.
 */
export class Clock {
  now = 0;
  advanced = 0;
  #events = 0;
  readonly #start = Date.now();

  constructor(readonly isManual: boolean) {}

  after(duration: Duration): Moment {
    const millis = millisOf(duration);
    return { now: this.now + millis, advanced: this.advanced + millis };
  }

  advanceTo(time: number): void {
    this.advanced = time;
    if (this.isManual) this.now = time;
  }

  /** Numbers the things that can end a wait, in the order in which they become ready. */
  nextEvent(): number {
    return ++this.#events;
  }

  /** In milliseconds since 1970. */
  dateOf(time = this.now): number {
    return this.#start + time;
  }

  /** The reverse. A clock that jumps ahead counts from the real time, as the code that chose the date did. */
  timeOf(date: number): number {
    return Math.max(this.isManual ? date - this.#start : this.now + date - Date.now(), this.now);
  }

  /** When a schedule is next due, by the hand that `advance` moves. */
  nextOf(schedule: { after(date: number): number }): number {
    return schedule.after(this.#start + this.advanced) - this.#start;
  }

  show(time = this.now): string {
    return new Date(this.dateOf(time)).toISOString();
  }
}

export const millisOf = (duration: Duration) => Math.round(1000 * seconds(duration));
