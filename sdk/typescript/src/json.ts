/** JSON that changes no value in silence. An integer that a number cannot hold is a `bigint`. */
import { randomUUID } from "node:crypto";
import { inspect } from "node:util";
import { isDate } from "node:util/types";
import { Permanent } from "./errors.js";

/** The most bytes in a task or in a result. */
export const LARGEST_VALUE = 4 << 20;

export const isTooLarge = (text: string) => 3 * text.length > LARGEST_VALUE && Buffer.byteLength(text) > LARGEST_VALUE;

/** What a value is after it has passed through JSON: a `Date` is text, a small `bigint` is a number, and nothing at all is null. */
// biome-ignore lint/suspicious/noConfusingVoidType: it is what a handler with no `return` gives
export type Stored<T> = T extends undefined | void ? null : Plain<T>;
type Plain<T> = T extends bigint
  ? number | bigint
  : T extends { toJSON(): infer J }
    ? J
    : T extends object
      ? { [K in keyof T]: Plain<T[K]> }
      : T;

/** Stands for a large number inside a string, on its way. No user's text can know it. */
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}([\\d.e+-]+)"`, "g");
/** A quote, an escape or a number. A pattern for a whole string would run out of stack on a long one. */
const TOKENS = /"|\\.|-?\d[\d.eE+-]*/g;
/** Only where a number can begin, so that neither a UUID nor a long fraction matches. */
const MAY_BE_LARGE = /(?:^|[\s:,[])-?\d(?:\d{15}|[\d.]*[eE]\+?\d{3})/;
/** Rules out most texts in a quarter of that time, since V8 can skip ahead when digits are written out. */
const HAS_LONG_NUMBER = new RegExp(`${"\\d".repeat(16)}|\\d[eE][+\\d]\\d\\d+(?:[\\s,\\]}]|$)`);

export function parse(text: string): unknown {
  if (!HAS_LONG_NUMBER.test(text) || !MAY_BE_LARGE.test(text)) return JSON.parse(text);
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

/** Whether JSON holds it exactly as it is. Asking first is several times quicker than a replacer function. */
function isPlain(value: unknown, levels: number): boolean {
  if (typeof value === "string" || typeof value === "boolean" || value === null || value === undefined) return true;
  if (typeof value === "number") return Math.abs(value) <= Number.MAX_SAFE_INTEGER;
  if (typeof value !== "object" || levels === 0 || "toJSON" in value) return false;
  if (Array.isArray(value)) return value.every((item) => isPlain(item, levels - 1));
  if (Object.getPrototypeOf(value) !== Object.prototype) return false;
  for (const key in value) if (!isPlain((value as Record<string, unknown>)[key], levels - 1)) return false;
  return true;
}

/** `refusesSmallBigints` is for a reader that would expect a bigint and get a number. */
export function stringify(value: unknown, refusesSmallBigints = false): string {
  if (isPlain(value, 16)) return JSON.stringify(value) ?? "null";
  let hasMarks = false;
  const text: string | undefined = JSON.stringify(value, function (this: Record<string, unknown>, key, each: unknown) {
    if (typeof each === "string") return each;
    if (typeof each === "bigint") {
      if (refusesSmallBigints && Number.isSafeInteger(Number(each))) {
        throw new TypeError(
          `${nameOf(key)} is the bigint ${each}, which would arrive as a number; give the task a schema that asks for a bigint`,
        );
      }
      hasMarks = true;
      return MARK + each;
    }
    if (typeof each === "number" && Number.isInteger(each) && !Number.isSafeInteger(each)) {
      // Its digits alone would be read as an exact integer, and most often as a different one.
      hasMarks = true;
      return MARK + each.toExponential();
    }
    const lost = whatToJsonHides(this, key, each) ?? whatWouldBeLost(each);
    if (lost) throw new TypeError(`${nameOf(key)} is ${lost}, which JSON cannot hold`);
    return each;
  });
  return hasMarks ? text.replace(MARKED, "$1") : (text ?? "null");
}

/** What a handler or a step has returned, as JSON. `whose` names it in the failure. */
export function encodeResult(result: unknown, whose: string): string {
  if (result === undefined) return "null";
  if (Number.isSafeInteger(result)) return String(result);
  let text: string;
  try {
    text = stringify(result);
  } catch (error) {
    const why = error instanceof Error ? error.message : inspect(error);
    throw new Permanent(`what ${whose} returned cannot be stored: ${why}`, { type: "invalid_result" });
  }
  if (!isTooLarge(text)) return text;
  throw new Permanent(`the result of ${whose} is larger than the limit of 4 MiB`, { type: "result_too_large" });
}

const nameOf = (key: string) => (key ? `\`${key}\`` : "the value");

/** `shown` is what `toJSON` has made of `holder[key]`. */
function whatToJsonHides(holder: Record<string, unknown>, key: string, shown: unknown): string | undefined {
  if (shown === null) return isDate(holder[key]) ? "an invalid Date" : undefined;
  return (shown as { type?: unknown } | undefined)?.type === "Buffer" && Buffer.isBuffer(holder[key])
    ? "a Buffer"
    : undefined;
}

function whatWouldBeLost(value: unknown): string | undefined {
  if (typeof value === "number") return Number.isFinite(value) ? undefined : String(value);
  if (typeof value === "function" || typeof value === "symbol") return `a ${typeof value}`;
  if (typeof value !== "object" || value === null || Array.isArray(value)) return undefined;
  const prototype = Object.getPrototypeOf(value);
  // A plain object, also from another realm, as under Jest.
  if (prototype === Object.prototype || !prototype || !Object.getPrototypeOf(prototype)) return undefined;
  // JSON shows only public fields. Built-in kinds have a tag of their own, and keep their contents elsewhere.
  const tag = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (tag === "Object" && !(Symbol.iterator in value) && Object.keys(value).length) return undefined;
  return `an instance of ${tag === "Object" ? value.constructor?.name || "a class" : tag}`;
}
