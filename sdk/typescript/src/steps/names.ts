/** The names under which a call's steps and waits are recorded. */
import { Permanent } from "../errors.js";
import { faultOf } from "../names.js";

export const CANCELLED = "(cancelled)";
export const INPUT_NOTE = "(hidden)";
/** A call that has a record is watched from its start, in any process. */
export const AGAIN_NOTE = "(again) (hidden)";

/** A record that the API does not show. */
export const isHidden = (name: string) => name.endsWith("(hidden)");

/** A record that the handler never waits for. */
export const isNote = (name: string) => isHidden(name) || name.endsWith(" (patched)");

export const invalidStep = (message: string) => new Permanent(message, { type: "invalid_step" });

/** One use of a name. */
export interface Use {
  readonly name: string;
  /** The turn of the handler in which it was taken. */
  readonly turn: number;
  readonly isAfterOutsideWork: boolean;
  isOver: boolean;
}

export class Names {
  /** Each name that is taken, with the last number that was added to it. */
  readonly #taken = new Map<string, number>();
  readonly #last = new Map<string, Use>();

  last(given: string): Use | undefined {
    return this.#last.get(given);
  }

  /** The name itself, or with `#2`, `#3` and so on if it has been used. */
  take(given: string, turn: number, isAfterOutsideWork: boolean): Use {
    let [name, count] = [checked(given), this.#taken.get(given)];
    if (isNote(name) || name === CANCELLED) throw invalidStep(`the name \`${name}\` is of a form that Baton keeps`);
    if (count !== undefined) {
      while (this.#taken.has(name)) name = `${given}#${++count}`;
      this.#taken.set(given, count);
      checked(name);
    }
    this.#taken.set(name, 1);
    const use = { name, turn, isAfterOutsideWork, isOver: false };
    this.#last.set(given, use);
    return use;
  }
}

export function checked(name: string): string {
  const fault = faultOf(name);
  if (fault) throw invalidStep(`a step's name ${fault}`);
  return name;
}

/** The idempotency key of a step, from that of its call. */
export function keyOf(callKey: string, name: string): string {
  const percent = (sign: string) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`;
  return `${callKey}-${encodeURIComponent(name).replace(/[!'()*]/g, percent)}`;
}
