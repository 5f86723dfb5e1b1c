/** Reads a task's options in a test. Times are seconds on the test's own clock. */
import { Refused } from "./errors.js";

const UNITS: Record<string, number> = { ms: 0.001, s: 1, m: 60, h: 3_600, d: 86_400, w: 604_800 };
/** An `expires` of this many seconds or more is a time. */
const FIRST_TIME = 1_000_000_000;

export interface Fields {
  app_name?: string;
  enabled?: boolean;
  priority?: number;
  delay?: number | string;
  next_run?: number | string;
  max_retries?: number;
  retry_delay?: number | string;
  unique_key?: string;
  expires?: number | string;
  debounce?: { key: string; period: number | string; max_wait?: number | string };
  depends_on?: string[];
  traceparent?: string;
  [field: string]: unknown;
}

/** Only for putting things in order, so a unit is known by its first letters. */
export function seconds(duration: number | string): number {
  const parts = [...String(duration).matchAll(/([\d.]+)\s*(ms|[smhdw]|)/g)];
  if (!parts.length) throw new Refused(422, `\`${duration}\` is not a duration`);
  return parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (UNITS[unit] ?? 1), 0);
}

export function secondsUntil(time: number | string): number {
  return Math.max((typeof time === "string" ? Date.parse(time) / 1000 : time) - Date.now() / 1000, 0);
}

export function secondsToExpiry({ expires }: Fields): number {
  if (expires === undefined || expires === null) return Infinity;
  const isTime = typeof expires === "string" ? /^\d{4}-/.test(expires) : expires >= FIRST_TIME;
  return isTime ? secondsUntil(expires) : seconds(expires);
}

/** When a task's `debounce` lets it run, if it is enqueued or replaced now. */
export function quietAt({ debounce }: Fields, created: number, now: number): number {
  if (!debounce) return now;
  const { period, max_wait } = debounce;
  return Math.min(now + seconds(period), max_wait === undefined ? Infinity : created + seconds(max_wait));
}

export function checkDebounce(options: Fields, isSubtask: boolean): void {
  if (!options.debounce) return;
  if (isSubtask) throw new Refused(422, "a subtask cannot have `debounce`");
  if (typeof options.debounce.key !== "string") throw new Refused(422, "debounce: expected `key` and `period`");
  if (options.cron || options.unique_key || options.depends_on?.length) {
    throw new Refused(422, "debounce: cannot go with `cron`, `unique_key` or `depends_on`");
  }
}
