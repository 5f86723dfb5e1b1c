/** Checks and reads a task's options in a test, as a manager does. */
import { type Duration, seconds } from "../durations.js";
import { Refused } from "../errors.js";
import { faultOf } from "../names.js";
import type { Cause } from "../running.js";

/** An `expires` of this many seconds or more is a time. */
const FIRST_TIME = 1_000_000_000;

export interface Fields {
  app_name?: string;
  enabled?: boolean;
  priority?: number;
  delay?: Duration;
  next_run?: number | string;
  cron?: string;
  timezone?: string;
  max_retries?: number;
  retry_delay?: Duration;
  unique_key?: string;
  order_key?: string;
  group?: string;
  batch?: { size: number; wait?: Duration; key?: string };
  expires?: number | string;
  debounce?: { key: string; period: Duration; max_wait?: Duration };
  depends_on?: string[];
  traceparent?: string;
  linger?: Duration;
  cleanup?: Duration;
  [field: string]: unknown;
}

/** What a task is to do, and how. */
export interface Work {
  name: string;
  params: unknown;
  options: Fields;
}

type Check = (value: never) => unknown;

function ensure(holds: unknown, cause: string): void {
  if (!holds) throw new TypeError(cause);
}

/** In the manager's words. */
function whole(value: number, least = 0): number {
  const kind = Number.isInteger(value) ? "integer" : "the decimal";
  const found = typeof value === "number" ? `${kind} \`${value}\`` : `${typeof value} ${JSON.stringify(value)}`;
  const fits = Number.isInteger(value) && value >= least && value < 2 ** 31;
  ensure(fits, `expected a whole number from ${least} to 2147483647, with no quotes, and found ${found}`);
  return value;
}

const oneOf =
  (...words: string[]) =>
  (value: string) =>
    ensure(words.includes(value), `expected ${words.map((word) => `\`${word}\``).join(" or ")}`);

const label = (value: unknown) => ensure(!faultOf(value), faultOf(value) ?? "");
const text = (value: unknown) => ensure(typeof value === "string", "expected text");

function duration(value: Duration): number {
  ensure(typeof value === "string" || typeof value === "number", "expected a duration");
  return seconds(value);
}

/** One that is never meant in months, so that `5M` is surely a slip. */
function short(value: Duration): number {
  ensure(!/\d\s*M(?!\p{L})/u.test(String(value)), `the M of \`${value}\` would be months; write \`m\` for minutes`);
  return duration(value);
}

const each = (names: string, check: Check) => names.split(" ").map((name) => [name, check] as const);

const CHECKS = new Map<string, Check>([
  ...each("delay retention failure_retention", duration),
  ...each("retry_delay reclaim_delay linger cleanup", short),
  ...each("enabled notify system is_result", (value) => ensure(typeof value === "boolean", "expected true or false")),
  ...each("app_name user_id group next_task type unique_key concurrency_key order_key rate_key traceparent", label),
  ...each("cron description", text),
  ...each("on_success on_failure", (task) => workOf(task)),
  ["max_exec_timeout", (value) => ensure(short(value), "must be more than 0")],
  ["queue_timeout", (value) => ensure(value === "never" || short(value), "must be more than 0")],
  ["max_retries", whole],
  ["max_restarts", whole],
  ["concurrency_limit", (value) => ensure(whole(value), "must be at least 1")],
  ["priority", (value) => whole(value, -(2 ** 31))],
  ["restart_policy", oneOf("CURRENT", "FIRST")],
  ["on_resume", oneOf("rerun", "revert")],
  ["meta", () => {}],
  ["kws", (value) => ensure(typeof value === "object" && !Array.isArray(value), "expected an object")],
  ["depends_on", (value) => ensure(Array.isArray(value), "expected a list")],
  ["next_run", timeOf],
  ["expires", (value) => (isTime(value) ? timeOf(value) : duration(value))],
  ["timezone", zone],
  [
    "batch",
    ({ size, wait }: NonNullable<Fields["batch"]>) => {
      ensure(whole(size, 1) <= 1_000, "`size` can be at most 1000");
      short(wait ?? 0);
    },
  ],
  [
    "rate_limit",
    ({ count, per }: { count: number; per: Duration }) =>
      ensure(Number.isInteger(count) && count > 0 && short(per), "`count` and `per` must be more than 0"),
  ],
  [
    "debounce",
    ({ key, period, max_wait }: NonNullable<Fields["debounce"]>) => {
      ensure(typeof key === "string" && period !== undefined, "expected `key` and `period`");
      for (const span of [period, max_wait ?? 0]) duration(span);
    },
  ],
]);

function zone(timeZone: string): void {
  try {
    new Intl.DateTimeFormat("en", { timeZone });
  } catch {
    throw new TypeError(`unknown time zone \`${timeZone}\``);
  }
}

/** Reads a task as the HTTP API takes it. It throws `Refused`. */
export function workOf(given: unknown): Work & { id: string | undefined; cause: Cause | undefined } {
  const { id, commands, cause, ...all } = given as {
    id?: string;
    cause?: Cause;
    commands?: { method: string; params?: unknown }[];
  };
  const options: Fields = Object.fromEntries(Object.entries(all).filter(([, value]) => value !== null));
  const [stage, later] = commands ?? [];
  if (!stage || later) throw new Refused(422, "commands: a test runs only tasks of one stage");
  const within = (field: string, check: () => void) => {
    try {
      check();
    } catch (error) {
      throw new Refused(422, `${field}: ${(error as Error).message}`);
    }
  };
  if (id !== undefined) within("id", () => label(id));
  for (const [field, value] of Object.entries(options)) {
    within(field, () => (CHECKS.get(field) ?? (() => ensure(false, `unknown field \`${field}\``)))(value as never));
  }
  // It is the library's default, and not an option that the test has given.
  if (options.queue_timeout === "never") delete options.queue_timeout;
  const { next_run, delay, rate_key, rate_limit, debounce, cron, unique_key, depends_on } = options;
  within("delay", () => ensure(next_run === undefined || delay === undefined, "give `next_run` or `delay`, not both"));
  within("rate_key", () => ensure(!rate_key || rate_limit, "needs a `rate_limit`"));
  const isFree = !cron && !unique_key && !depends_on?.length;
  within("debounce", () => ensure(!debounce || isFree, "cannot go with `cron`, `unique_key` or `depends_on`"));
  return { id, cause, name: stage.method, params: stage.params === undefined ? {} : stage.params, options };
}

/** In UNIX seconds. */
export function timeOf(time: number | string): number {
  const read = Number.isNaN(Number(time)) ? Date.parse(String(time)) / 1000 : Number(time);
  const advice = "write it like 2030-01-31T09:00:00Z, or as UNIX seconds";
  ensure(read >= 0 && read <= 253_402_300_799, `\`${time}\` is not a time; ${advice}`);
  return read;
}

/** Whether an `expires` is a time, and not a duration. */
export const isTime = (expires: number | string) =>
  typeof expires === "string" ? /^\d{4}-/.test(expires) : expires >= FIRST_TIME;
