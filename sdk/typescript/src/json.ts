/** JSON that changes no value in silence. An integer that a number cannot hold is a `bigint`. */
import { randomUUID } from "node:crypto";

/** The most bytes in a task or in a result. */
export const LARGEST_VALUE = 4 << 20;

/** What a value is after it has passed through JSON: a `Date` is text, and nothing at all is null. */
// biome-ignore lint/suspicious/noConfusingVoidType: it is what a handler with no `return` gives
export type Stored<T> = T extends undefined | void ? null : Plain<T>;
type Plain<T> = T extends { toJSON(): infer J } ? J : T extends object ? { [K in keyof T]: Plain<T[K]> } : T;

/** Stands for a big integer inside a string, on its way. No user's text can know it. */
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}(-?\\d+)"`, "g");
/** A quote, an escape or a number. A pattern for a whole string would run out of stack on a long one. */
const TOKENS = /"|\\.|-?\d[\d.eE+-]*/g;
const MAY_BE_LARGE = /\d{16}|\d[eE]\+?\d{3}/;

export function parse(text: string): unknown {
  if (!MAY_BE_LARGE.test(text)) return JSON.parse(text);
  let inString = false;
  const marked = text.replace(TOKENS, (token) => {
    if (token === '"') inString = !inString;
    if (inString || token === '"' || Number.isSafeInteger(Number(token))) return token;
    if (/^-?\d+$/.test(token)) return `"${MARK}${token}"`;
    if (!Number.isFinite(Number(token))) throw new RangeError(`${token.slice(0, 40)} is too large for JavaScript`);
    return token;
  });
  const revive = (_: string, value: unknown) =>
    typeof value === "string" && value.startsWith(MARK) ? BigInt(value.slice(MARK.length)) : value;
  return marked === text ? JSON.parse(text) : JSON.parse(marked, revive);
}

export function stringify(value: unknown): string {
  let hasBig = false;
  const text: string | undefined = JSON.stringify(value, (key, each: unknown) => {
    if (typeof each === "bigint") {
      hasBig = true;
      return MARK + each;
    }
    const lost = whatWouldBeLost(each);
    if (lost) throw new TypeError(`${key ? `\`${key}\`` : "the value"} is ${lost}, which JSON cannot hold`);
    return each;
  });
  return hasBig ? text.replace(MARKED, "$1") : (text ?? "null");
}

function whatWouldBeLost(value: unknown): string | undefined {
  if (typeof value === "number") return Number.isFinite(value) ? undefined : String(value);
  if (typeof value === "function" || typeof value === "symbol") return `a ${typeof value}`;
  if (typeof value !== "object" || value === null || value.constructor === Object) return undefined;
  const kind = [Map, Set, Promise, RegExp, ArrayBuffer, Uint8Array].find((each) => value instanceof each);
  return kind && `a ${kind.name}`;
}
