/** Each kind of wait: what it asks of the executor, and what its recorded outcome means to the handler. */
import { isDate } from "node:util/types";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { RecordedError, TaskView } from "../backend.js";
import { Permanent, TaskFailed, TimeoutError } from "../errors.js";
import { isTooLarge } from "../json.js";
import type { Duration } from "../options.js";
import { validate } from "../schema.js";
import { Prepared } from "../task.js";

export interface Wait {
  /** Its fields in `suspend` besides `name`, as JSON with no braces, or nothing if there is nothing to wait for. */
  ask(): string | undefined;
  /** What the handler is given for the recorded result. */
  read?(result: unknown): unknown;
  /** The type of the failure if `read` throws, where that is not `invalid_result`. */
  misfit?: string;
}

export function forTime(time: Duration | Date): Wait {
  return {
    ask: () => `"sleep":${durationOf(isDate(time) ? (time.getTime() - Date.now()) / 1000 : time)}`,
    read: () => undefined,
  };
}

export function forMessage(name: string, options?: { timeout?: Duration; schema?: StandardSchemaV1 }): Wait {
  const schema = options?.schema;
  return {
    ask() {
      const { timeout = Infinity } = only(options, "timeout", "schema");
      if (schema && !schema["~standard"]) throw new TypeError("`schema` must be a Standard Schema");
      return `"message":${JSON.stringify(name)}${timeout === Infinity ? "" : `,"timeout":${durationOf(timeout)}`}`;
    },
    read: schema && ((message) => validate(schema, message)),
    misfit: "invalid_message",
  };
}

export function forTask(task: unknown): Wait {
  return { ask: () => `"task":${subtaskOf(task)}` };
}

export function forTasks(given: Iterable<unknown>, options?: { concurrency?: number }): Wait {
  const tasks = [...given];
  return {
    ask() {
      const { concurrency } = only(options, "concurrency");
      if (concurrency !== undefined && !(Number.isSafeInteger(concurrency) && concurrency > 0)) {
        throw new TypeError("`concurrency` must be a whole number, and at least 1");
      }
      if (!tasks.length) return undefined;
      const list = `[${tasks.map(subtaskOf).join(",")}]`;
      if (isTooLarge(list)) throw new RangeError("its tasks are larger than the limit of 4 MiB in all");
      return `"tasks":${list}${concurrency ? `,"concurrency":${concurrency}` : ""}`;
    },
    read(results) {
      // Otherwise the handler would take one task's result for another's.
      if (Array.isArray(results) && results.length === tasks.length) return results;
      const recorded = Array.isArray(results) ? `a list of ${results.length}` : "no list";
      throw new RangeError(`it is ${recorded}, and the number of tasks is now ${tasks.length}`);
    },
  };
}

/** What a wait throws. */
export function errorOf({ type, message, details }: RecordedError): Error {
  if (type === "timeout") return new TimeoutError(message);
  if (type !== "subtask_failed") return new Permanent(message, { type, details });
  const known = details as Partial<TaskView> | null | undefined;
  const task = { id: "", status: "FAILED", done: true, result: [], error: { type, message }, retries: 0, ...known };
  return Object.assign(new TaskFailed(task), known?.id ? {} : { message });
}

function subtaskOf(task: unknown): string {
  if (!(task instanceof Prepared)) throw new TypeError("expected what `task.prepare(input)` gives");
  return task.subtask();
}

/** Text is left for the executor to read. */
function durationOf(time: unknown): string {
  if (typeof time === "string") return /^\s*-\s*\d/.test(time) ? "0" : JSON.stringify(time);
  if (Number.isFinite(time)) return String(Math.max(time as number, 0));
  throw new TypeError(`expected seconds, or text such as "1h", and not ${String(time)}`);
}

/** A misspelt `timeout` would wait for ever. */
function only<Options extends object>(options: Options | undefined, ...known: string[]): Partial<Options> {
  if (options === undefined) return {};
  if (typeof options !== "object") throw new TypeError(`expected options such as { ${known.join(", ")} }`);
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown) throw new TypeError(`unknown option \`${unknown}\``);
  return options;
}
