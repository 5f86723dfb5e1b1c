/** Each kind of wait: what it asks of the executor, and what its recorded outcome means to the handler. */
import { isDate } from "node:util/types";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { type Duration, seconds } from "../durations.js";
import { Permanent, TaskFailed, TimeoutError } from "../errors.js";
import { Event } from "../event.js";
import { isTooLarge } from "../json.js";
import { Message } from "../message.js";
import { faultOf } from "../names.js";
import { only } from "../only.js";
import { Prepared } from "../tasks/task.js";
import { Timer } from "../tasks/timer.js";
import type { RecordedError, TaskView } from "../views.js";

/** A result that the handler gets only after a schema has read it. */
export class Unread {
  constructor(
    readonly schema: StandardSchemaV1,
    readonly sent: unknown,
    readonly wrap: (value: unknown) => unknown = (value) => value,
  ) {}
}

export interface Kind {
  /** Its fields in `wait` besides `name`, as JSON with no braces, or nothing if there is nothing to wait for. */
  ask(): string | undefined;
  /** What the handler is given for the recorded result. It throws if that is not of this wait. */
  read?(result: unknown): unknown;
  takesMessage?: boolean;
}

export function forTime(time: Duration | Date): Kind {
  return { ask: () => `"sleep":${secondsTo(time)}`, read: () => undefined };
}

const isMail = (what: unknown) => what instanceof Message || what instanceof Event;

function sourceOf(what: string | Message | Event): string {
  if (what instanceof Event) return `"event":${what.topic}`;
  return `"message":${JSON.stringify(what instanceof Message ? what.name : what)}`;
}

export function forMessage(
  what: string | Message | Event,
  options?: { timeout?: Duration | Date; schema?: StandardSchemaV1 },
): Kind {
  const isTyped = isMail(what);
  const schema = isTyped ? what.schema : options?.schema;
  return {
    ask() {
      const { timeout = Infinity } = isTyped ? only(options, "timeout") : only(options, "timeout", "schema");
      if (schema && !schema["~standard"]) throw new TypeError("`schema` must be a Standard Schema");
      return `${sourceOf(what)}${timeout === Infinity ? "" : `,"timeout":${secondsTo(timeout)}`}`;
    },
    read: schema && ((sent) => new Unread(schema, sent)),
    takesMessage: true,
  };
}

export function forTask(task: unknown): Kind {
  return { ask: () => `"task":${subtaskOf(task)}` };
}

export function forTasks(given: Iterable<unknown>, options?: { concurrency?: number; settled?: boolean }): Kind {
  const tasks = [...given];
  return {
    ask() {
      const { concurrency, settled = false } = only(options, "concurrency", "settled");
      if (concurrency !== undefined && !(Number.isSafeInteger(concurrency) && concurrency > 0)) {
        throw new TypeError("`concurrency` must be a whole number, and at least 1");
      }
      if (typeof settled !== "boolean") throw new TypeError("`settled` must be true or false");
      if (!tasks.length) return undefined;
      const list = `[${tasks.map(subtaskOf).join(",")}]`;
      if (isTooLarge(list)) throw new RangeError("its tasks are larger than the limit of 4 MiB in all");
      return `"tasks":${list}${concurrency ? `,"concurrency":${concurrency}` : ""}${settled ? `,"settled":true` : ""}`;
    },
    read(results) {
      // Otherwise the handler would take one task's result for another's.
      if (Array.isArray(results) && results.length === tasks.length) {
        return options?.settled ? results.map(resultOrFailure) : results;
      }
      const recorded = Array.isArray(results) ? `a list of ${results.length}` : "no list";
      throw new RangeError(`it is ${recorded}, and the number of tasks is now ${tasks.length}`);
    },
  };
}

function resultOrFailure(entry: unknown): unknown {
  if (typeof entry === "object" && entry && "result" in entry) return entry.result;
  if (typeof entry === "object" && entry && "failed" in entry) return failedTask(entry.failed as Partial<TaskView>);
  throw new TypeError("it was recorded without `settled`");
}

export function forFirst(given: Record<string, unknown>): Kind {
  const isPlain = typeof given === "object" && given && !(Symbol.iterator in given);
  if (!isPlain) throw new TypeError(`expected its sides by name, as in { late: timer("1h") }`);
  const sides = new Map(Object.entries(given));
  return {
    ask() {
      if (!sides.size) throw new RangeError("it needs at least one thing to wait for");
      const list = `[${[...sides].map(([name, side]) => sideOf(name, side)).join(",")}]`;
      if (isTooLarge(list)) throw new RangeError("its tasks are larger than the limit of 4 MiB in all");
      return `"first":${list}`;
    },
    read(result) {
      const { name = "", value = null } = (result ?? {}) as { name?: string; value?: unknown };
      const side = sides.get(name);
      if (!side) throw new RangeError(`it was won by \`${name}\`, which is not one of its sides now`);
      const schema = isMail(side) && side.schema;
      return schema ? new Unread(schema, value, (read) => ({ name, value: read })) : { name, value };
    },
    takesMessage: [...sides.values()].some(isMail),
  };
}

function sideOf(name: string, side: unknown): string {
  const fault = faultOf(name);
  if (fault) throw new TypeError(`a side's name ${fault}`);
  const named = `"name":${JSON.stringify(name)}`;
  if (isMail(side)) return `{${named},${sourceOf(side)}}`;
  if (side instanceof Timer) return `{${named},"sleep":${secondsTo(side.time)}}`;
  if (side instanceof Prepared) return `{${named},"task":${side.subtask()}}`;
  throw new TypeError(`its side \`${name}\` must be what \`message\`, \`event\`, \`timer\` or \`task.prepare\` gives`);
}

/** What a wait throws. */
export function errorOf({ type, message, details }: RecordedError): Error {
  if (type === "timeout") return new TimeoutError(message);
  if (type !== "subtask_failed") return new Permanent(message, { type, details });
  const known = details as Partial<TaskView> | null | undefined;
  return Object.assign(failedTask({ error: { type, message }, ...known }), known?.id ? {} : { message });
}

/** A record has only the subtask's `id`, `status` and `error`. */
function failedTask(known: Partial<TaskView>): TaskFailed {
  const rest = { done: true, result: [], error: null, retries: 0, attempt: 0, waits: [], unread_messages: 0 };
  return new TaskFailed({ id: "", status: "FAILED", ...rest, ...known });
}

export function subtaskOf(task: unknown): string {
  if (!(task instanceof Prepared)) throw new TypeError("expected what `task.prepare(input)` gives");
  return task.subtask();
}

/** A time that has passed is no error. ISO 8601 text is what a step gives for a `Date`. */
function secondsTo(given: unknown): number {
  const isText = typeof given === "string";
  if (isText && /^\s*-\s*\d/.test(given)) return 0;
  const date = isText && /^\d{4}-\d\d-\d\d/.test(given) ? new Date(given) : given;
  const time = isDate(date) ? (date.getTime() - Date.now()) / 1000 : date;
  if (Number.isFinite(time)) return seconds(Math.max(time as number, 0));
  if (isText) return seconds(given);
  throw new TypeError(`expected seconds, or text such as "1h", and not ${String(time)}`);
}
