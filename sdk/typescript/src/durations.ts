/** Reads durations as the manager does, so that what a library or a test accepts is accepted there too. */

/** Seconds, or text such as "2h 30m". */
export type Duration = number | string;

const SECOND = 1_000_000_000n;
const LONGEST_MS = 100 * 366 * 86_400_000;

/** The nanoseconds in each. */
const UNITS = new Map(
  Object.entries({
    "nanos nsec ns": 1n,
    "usec us µs": 1_000n,
    "millis msec ms": 1_000_000n,
    "seconds second secs sec s": SECOND,
    "minutes minute mins min m": 60n * SECOND,
    "hours hour hrs hr h": 3_600n * SECOND,
    "days day d": 86_400n * SECOND,
    "weeks week wks wk w": 604_800n * SECOND,
    "months month M": 2_630_016n * SECOND,
    "years year yrs yr y": 31_557_600n * SECOND,
  }).flatMap(([names, size]) => names.split(" ").map((name) => [name, size] as const)),
);

const NUMBER = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
const PART = /(\d[\d\s]*)(?:\.([\d\s]*))?([a-zA-Zµ]+)\s*/gy;

/** To the millisecond. It throws a `RangeError` that says what to write. */
export function seconds(duration: Duration): number {
  const text = String(duration);
  const millis = NUMBER.test(text.trim()) ? millisOfNumber(Number(text)) : millisOfParts(text.trim());
  if (millis <= LONGEST_MS) return millis / 1000;
  const advice = "write seconds, or text like 500ms, 5m or 2h 30m";
  throw new RangeError(`\`${text.slice(0, 40)}\` is not a duration from 0 to 100 years; ${advice}`);
}

function millisOfNumber(count: number): number {
  if (count < 0) return Number.NaN;
  return count >= 0.001 ? Math.round(1000 * count) : Math.ceil(Math.round(Math.abs(count) * 1e9) / 1e6);
}

function millisOfParts(text: string): number {
  let [nanos, read] = [0n, 0];
  for (const [part, whole = "", fraction, unit = ""] of text.matchAll(PART)) {
    const size = UNITS.get(unit);
    const rest = size && (fraction === undefined ? 0n : nanosOfFraction(digitsOf(fraction), size));
    if (size === undefined || rest === undefined) return Number.NaN;
    nanos += BigInt(digitsOf(whole)) * size + rest;
    read += part.length;
  }
  return read && read === text.length ? Number((nanos + 999_999n) / 1_000_000n) : Number.NaN;
}

const digitsOf = (text: string) => text.replace(/\s/g, "");

/** It must come to whole nanoseconds, and from hours up to whole seconds, within 64 bits. */
function nanosOfFraction(digits: string, size: bigint): bigint | undefined {
  if (!digits || digits.length > 19 || size === 1n) return undefined;
  const grain = size >= 3_600n * SECOND ? SECOND : 1n;
  const [above, below] = [BigInt(digits) * (size / grain), 10n ** BigInt(digits.length)];
  return above < 1n << 64n && above % below === 0n ? (above / below) * grain : undefined;
}
