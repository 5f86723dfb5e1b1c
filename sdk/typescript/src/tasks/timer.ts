import type { Duration } from "../durations.js";

/** A side of `ctx.first` that wins when its time has passed. `timer` makes one. */
export class Timer {
  readonly time: Duration | Date;

  /** @internal */
  constructor(time: Duration | Date) {
    this.time = time;
  }
}

/** For so many seconds, for text such as "1h", or until a time. A duration counts from when `ctx.first` begins. */
export function timer(time: Duration | Date): Timer {
  return new Timer(time);
}
