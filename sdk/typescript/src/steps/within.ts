import type { Running, Tell } from "../running.js";

/** The step whose function some code runs in. */
export interface InStep {
  readonly name: string;
  /** Only a step with a `timeout` has one of its own. */
  readonly timedOut: AbortSignal | undefined;
}

/** Stands for a call in a part of its code: in the function of a step, or in a handler whose promises are watched. */
export class Within implements Running {
  constructor(
    readonly call: Running,
    readonly step: InStep | undefined,
    readonly watcher?: object,
  ) {}

  get context(): Running["context"] {
    return this.call.context;
  }

  get cause(): Running["cause"] {
    return this.call.cause;
  }

  get isOpen(): boolean {
    return this.call.isOpen;
  }

  get isStopping(): boolean {
    return this.call.isStopping;
  }

  get tell(): Tell {
    return this.call.tell;
  }

  fail(error: unknown): void {
    this.call.fail(error);
  }

  awaitOnFailure(work: Promise<unknown>): void {
    this.call.awaitOnFailure(work);
  }
}
