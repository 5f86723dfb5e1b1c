import { unwatched } from "../running.js";
import type { Blame } from "./blame.js";
import type { Journal } from "./journal.js";
import type { Use } from "./names.js";
import type { Link } from "./promises.js";
import type { Host } from "./protocol.js";
import type { Watcher } from "./watcher.js";

/** What all the steps and waits of one call share. */
export interface Shared {
  readonly host: Host;
  readonly journal: Journal;
  readonly blame: Blame;
  /** The turn in which the handler asked for what it was last given. */
  lastGivenTurn: number;
  /** Ends the call, even if the handler would catch the error. */
  refuse(error: Error): void;
  /** Throws the signal that unwinds the handler. */
  raise(request: Request): void;
  /** A wait is about to be asked for. */
  expectWait(): void;
}

const nothing = () => {};

/** The promise that a handler has been given for a step or a wait. */
export class Request {
  readonly promise: Promise<unknown>;
  /** Set once it has a name. */
  use: Use | undefined;
  readonly #shared: Shared;
  readonly #watcher: Watcher | undefined;
  readonly #link: Link | undefined;
  #resolve: (value: unknown) => void = nothing;
  #reject: (error: unknown) => void = nothing;

  constructor(shared: Shared, watcher: Watcher | undefined) {
    this.promise = unwatched(
      () =>
        new Promise((resolve, reject) => {
          this.#resolve = resolve;
          this.#reject = reject;
        }),
    );
    this.#shared = shared;
    this.#watcher = watcher;
    this.#link = watcher?.isOn ? watcher.own(this.promise) : undefined;
  }

  isGivenUp(): boolean {
    return this.#link !== undefined && this.#watcher?.isOn === true && this.#watcher.isGivenUp(this.#link);
  }

  resolve(value: unknown): void {
    this.#end();
    this.#resolve(value);
  }

  reject(error: unknown): void {
    this.#end();
    this.#reject(error);
  }

  /** For an error that can come before the handler is ready to await it, which is then no unhandled rejection. */
  rejectQuietly(error: unknown): void {
    unwatched(() => this.promise.catch(nothing));
    this.reject(error);
  }

  #end(): void {
    if (!this.use) return;
    this.use.isOver = true;
    this.#shared.lastGivenTurn = this.use.turn;
  }
}
