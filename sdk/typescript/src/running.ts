/** Which call some code runs in. */
import { AsyncLocalStorage } from "node:async_hooks";

/** Sends the executor a notification about one call. */
export type Tell = (method: string, params: Record<string, unknown>) => void;

export interface Cause {
  group?: string | undefined;
  /** How many failure handlers have led to it. */
  failures?: number | undefined;
}

/** What the rest of the library needs of the call that some code runs in. */
export interface Running {
  /** What it passes on to the tasks and events that it makes. */
  readonly cause?: Cause | undefined;
  readonly context: { readonly method: string; readonly taskId: string; readonly traceparent: string | undefined };
  readonly isOpen: boolean;
  /** It is cancelled or has failed, so its signal has aborted. */
  readonly isStopping: boolean;
  readonly tell: Tell;
  /** For an error that none of its code has caught. */
  fail(error: unknown): void;
  /** For work that runs on if the handler throws before it is done. */
  awaitOnFailure(work: Promise<unknown>): void;
}

/** Where code runs that a socket's data has set off. It may be working for any call. */
export interface InSocket {
  readonly isOpen: false;
  readonly context?: undefined;
  readonly opener: Running | undefined;
  readonly socket?: object;
}

export const running = new AsyncLocalStorage<Running | InSocket>();

/** Code that has outlived its call may be working for anyone, and so has none. */
export function causeHere(): Cause | undefined {
  const call = running.getStore();
  return call?.isOpen ? call.cause : undefined;
}

/** For the library's own messages, which are no part of a task's log. */
export function say(message: string, level: "warn" | "error" = "error"): void {
  running.run({ isOpen: false, opener: undefined }, () => console[level](message));
}

let isOwnWork = false;

export const isUnwatched = () => isOwnWork;

/** For promises that the library makes in a handler's context, and that the handler does not wait for. */
export function unwatched<T>(work: () => T): T {
  const before = isOwnWork;
  isOwnWork = true;
  try {
    return work();
  } finally {
    isOwnWork = before;
  }
}
