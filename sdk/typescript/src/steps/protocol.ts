/** What the steps of a call need of the worker protocol, and of the call itself. */
import type { ErrorClass } from "../errors.js";
import type { Running } from "../running.js";
import type { RecordedError } from "../views.js";

/** A step or a wait that has ended. */
export interface Recorded {
  name: string;
  result?: unknown;
  error?: RecordedError | null;
}

/** The fields of a call that are about steps. */
export interface Past {
  waits?: boolean;
  steps?: Recorded[];
  open?: string[];
  cleanup?: boolean;
  /** For `baton check`: only read its params, or replay it and begin no step. */
  check?: "params" | "replay";
}

/** What `recorded` and `outcome` say of the task. */
export interface News {
  attempt?: number;
  retries?: number;
  last_try?: boolean;
  stopping?: boolean;
}

/** The params of `recorded`. Its `error` says why the step was not recorded. */
export interface Reply extends News {
  name: string;
  error?: { type: string; message: string; permanent?: boolean };
}

export type State = "running" | "busy" | "blocked" | "held";

/** Writes to the executor. `fields` is JSON with no braces, and lacks the call's id. */
export type Send = (
  method: "step" | "wait" | "drop" | "settled" | "forget" | "continue" | "emit" | "state",
  fields: string,
) => void;

/** The call that the steps belong to. */
export interface Host extends Running {
  readonly context: Running["context"] & {
    readonly action: "run" | "revert";
    attempt: number;
    retries: number;
    lastTry: boolean;
  };
  /** There is none for a function that is called with no task. */
  readonly send: Send | undefined;
  /** Before that, only middleware has run. */
  readonly hasHandlerBegun: boolean;
  /** The task's own. */
  readonly retryOn: readonly ErrorClass[] | undefined;
  /** Adds a warning to the task's log. */
  warn(message: string): void;
  /** Its handler will never end, so it must not be waited for. */
  abandon(signal: Error): void;
}
