/** The names under which a call's steps and waits are recorded. */
import { Permanent } from "../errors.js";

const LONGEST_NAME = 255;

export const invalidStep = (message: string) => new Permanent(message, { type: "invalid_step" });

export class Names {
  /** Each name that is taken, with the last number that was added to it. */
  readonly #taken = new Map<string, number>();

  /** The name itself, or with `#2`, `#3` and so on if it has been used. */
  take(given: string): string {
    let [name, count] = [given, this.#taken.get(given)];
    if (count !== undefined) {
      while (this.#taken.has(name)) name = `${given}#${++count}`;
      this.#taken.set(given, count);
    }
    const fault = faultOf(name);
    if (fault) throw invalidStep(`a step's name ${fault}`);
    this.#taken.set(name, 1);
    return name;
  }
}

/** What is wrong with the name of a step or a message, if anything. */
export function faultOf(name: unknown): string | undefined {
  if (typeof name !== "string") return `must be text, and this is of type ${typeof name}`;
  if (!name) return "cannot be empty";
  const isLong = 3 * name.length > LONGEST_NAME && Buffer.byteLength(name) > LONGEST_NAME;
  if (!isLong && !/[\p{Cc}\p{Cs}]/u.test(name)) return undefined;
  const rule = isLong ? `can be at most ${LONGEST_NAME} bytes` : "cannot have control characters or lone surrogates";
  return `${rule}, and this one begins ${JSON.stringify(name.slice(0, 60))}`;
}

/** The idempotency key of a step, from that of its call. */
export function keyOf(callKey: string, name: string): string {
  const percent = (sign: string) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`;
  return `${callKey}-${encodeURIComponent(name).replace(/[!'()*]/g, percent)}`;
}
