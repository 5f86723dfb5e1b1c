/** Anything that is thrown, as the error of a call. Whatever it is, this never throws. */
import { sep } from "node:path";
import { inspect } from "node:util";
import { type ErrorClass, Failure } from "./errors.js";
import { stringify } from "./json.js";

export interface CallError {
  code: number;
  message: string;
  data: { type: string; details?: unknown; permanent?: boolean; retry_after?: number | string };
  /** The stack, if the handler's own `details` have taken its place there. It is not for the executor. */
  trace?: string;
}

const MESSAGE_CHARACTERS = 16_000;
const DETAILS_CHARACTERS = 300_000;
/** In a stack trace, each message is cut to this, so that the frames are kept. */
const PART_CHARACTERS = 1_000;
const MOST_CAUSES = 8;
// In a bundle, the library's files are the application's, and none is left out.
const OWN_FILES = typeof __filename === "string" && __filename.endsWith(`dist${sep}describe.js`) && __dirname + sep;

export function describe(thrown: unknown, retryOn?: readonly ErrorClass[]): CallError {
  const traceback = attempt(() => traceOf(thrown));
  const details: Record<string, unknown> = { traceback };
  const isRetried = (error: unknown) => attempt(() => retryOn?.some((kind) => error instanceof kind)) === true;
  const members = attempt(() => leaves(thrown)) ?? [thrown];
  const failures = members.filter((each) => attempt(() => each instanceof Failure)) as Failure[];
  const failure = failures.find((each) => attempt(() => each.permanent)) ?? failures[0];
  const cause = failure ?? members.find(isRetried) ?? thrown;
  const data: CallError["data"] = { type: attempt(() => typeOf(cause)) ?? "Error", details };
  if (failure) {
    data.permanent = attempt(() => failure.permanent) === true;
    try {
      data.retry_after = seconds(failure.retryAfter);
      if (stringify(failure.details).length > DETAILS_CHARACTERS) throw new Error("they are too large");
      data.details = failure.details ?? details;
    } catch (why) {
      details.details = `left out: ${attempt(() => messageOf(why))}`;
    }
  } else if (retryOn) {
    data.permanent = !isRetried(cause);
  }
  const message = attempt(() => messageOf(cause).slice(0, MESSAGE_CHARACTERS)) || data.type;
  return { code: 1, message, data, trace: data.details === details ? undefined : traceback };
}

export function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

function leaves(error: unknown, depth = 0): unknown[] {
  const isGroup = error instanceof AggregateError && depth < MOST_CAUSES;
  return isGroup ? [error, ...error.errors.flatMap((member) => leaves(member, depth + 1))] : [error];
}

function typeOf(error: unknown): string {
  if (error instanceof Failure && error.type) return String(error.type);
  if (!(error instanceof Error)) return "Error";
  // A class that does not set its name has that of `Error`.
  return String(error.name === "Error" ? error.constructor.name || "Error" : error.name);
}

function messageOf(error: unknown): string {
  if (typeof error === "string") return error;
  const message = (error as { message?: unknown } | null)?.message;
  return typeof message === "string" ? message : inspect(error);
}

/** Text that is not a number or a date is left for the executor to read, as in "5m". */
function seconds(delay: Failure["retryAfter"]): number | string | undefined {
  if (delay === undefined || delay === null) return undefined;
  const time = typeof delay === "string" && delay.endsWith("GMT") ? new Date(delay) : delay;
  const count = time instanceof Date ? (time.getTime() - Date.now()) / 1000 : Number(time);
  if (Number.isFinite(count)) return Math.max(count, 0);
  return typeof time === "string" ? time.slice(0, 100) : undefined;
}

export function traceOf(error: unknown, left = { causes: MOST_CAUSES }): string {
  if (!(error instanceof Error)) return messageOf(error).slice(0, PART_CHARACTERS);
  const lines = String(error.stack ?? error).split("\n");
  const start = lines.findLastIndex((line) => !/^\s+at /.test(line)) + 1;
  const isUsers = (line: string) => !line.includes("node:") && !(OWN_FILES && line.includes(OWN_FILES));
  const parts = [
    lines.slice(0, start).join("\n").slice(0, PART_CHARACTERS),
    ...lines.slice(start).filter(isUsers).slice(0, 50),
  ];
  for (const cause of [error.cause, ...(error instanceof AggregateError ? error.errors : [])]) {
    if (cause !== undefined && left.causes-- > 0) parts.push(`Caused by: ${traceOf(cause, left)}`);
  }
  return parts.join("\n");
}
