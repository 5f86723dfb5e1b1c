/** What a step has thrown, as a record and back. A replay reads the same of it as the first call did, or fails. */
import { isNativeError } from "node:util/types";
import { attempt, type CallError } from "../describe.js";
import { Failure } from "../errors.js";
import { parse, stringify } from "../json.js";
import type { RecordedError } from "../views.js";
import { classOf, prototypeFor, type RecordedClass, refuseReading } from "./classes.js";
import { invalidStep } from "./names.js";

/** For all the messages and fields of an error and its causes, besides the record's own message and traceback. */
const MOST_CHARACTERS = 32_000;
const MOST_ERRORS = 10;
const MOST_FIELDS = 200;
/** Of objects that JSON cannot hold whole, such as the `response` of an HTTP client's error. */
const MOST_LEVELS = 2;

/** A value that was thrown. An error has a `name`. */
interface Thrown extends Fields {
  value?: unknown;
  class?: RecordedClass;
  name?: string;
  message?: string;
  cause?: Thrown;
  errors?: Thrown[];
}

interface Fields {
  fields?: Record<string, unknown>;
  /** Those that are not whole, each with what there is of it. */
  partial?: Record<string, Fields | null>;
}

interface Details {
  traceback?: string;
  thrown?: Thrown;
  permanent?: boolean;
  retry_after?: number | string;
}

interface Room {
  characters: number;
  errors: number;
  fields: number;
}

/** How each error of a step ends a call, if the handler throws it on. */
const endings = new WeakMap<object, CallError>();

export const endingOf = (error: unknown) => endings.get(error as object);

/** `ending` is how it would end the call. */
export function record(error: unknown, ending: CallError): RecordedError {
  const { message, data, trace } = ending;
  if (typeof error === "object" && error) endings.set(error, ending);
  const traceback = trace ?? (data.details as Details).traceback;
  const thrown = attempt(() => pack(error, { characters: MOST_CHARACTERS, errors: MOST_ERRORS, fields: MOST_FIELDS }));
  const details: Details = { traceback, thrown, permanent: data.permanent, retry_after: data.retry_after };
  return { type: data.type, message, details };
}

/** It throws if the record is not whole. */
export function rebuild(step: string, { type, message, details }: RecordedError): unknown {
  if (typeof details === "string") {
    throw invalidStep(`the error of the step \`${step}\` was not kept whole: ${details}`);
  }
  const { thrown = { name: type }, traceback, permanent, retry_after } = (details ?? {}) as Details;
  const error = unpack(step, { message, ...thrown }, type);
  if (typeof error !== "object" || !error) return error;
  if (traceback && thrown.name !== undefined) define(error, "stack", traceback);
  const own = error instanceof Failure ? attempt(() => error.details) : undefined;
  endings.set(error, { code: 1, message, data: { type, details: own ?? { traceback }, permanent, retry_after } });
  return error;
}

/** It is undefined if JSON cannot hold the value, or there is no room for it. */
function fitted(value: unknown, left: Room): unknown {
  const text = attempt(() => stringify(value));
  if (value === undefined || text === undefined || text.length > left.characters) return undefined;
  left.characters -= text.length;
  return parse(text);
}

function pack(error: unknown, left: Room): Thrown {
  left.errors--;
  if (!(error instanceof Error || isNativeError(error))) return { value: fitted(error, left) };
  const message = fitted(String(error.message).slice(0, MOST_CHARACTERS / 2), left) as string | undefined;
  const names = Object.keys(error).filter((name) => !["name", "message", "stack", "cause"].includes(name));
  const [name, kind] = [String(error.name).slice(0, 255), fitted(classOf(error), left) as RecordedClass | undefined];
  const thrown: Thrown = { class: kind, name, message, ...packFields(error, names, left, MOST_LEVELS) };
  if (error.cause !== undefined && left.errors > 0) thrown.cause = pack(error.cause, left);
  if (error instanceof AggregateError) {
    thrown.errors = error.errors.flatMap((each) => (left.errors > 0 ? [pack(each, left)] : []));
  }
  return thrown;
}

function packFields(holder: object, names: string[], left: Room, levels: number): Fields {
  const taken = names.filter((name) => name.length < 64 && left.fields-- > 0);
  const values = taken.map((name): [string, unknown] => [name, attempt(() => Reflect.get(holder, name))]);
  const all = values.filter(([, value]) => value !== undefined).map(([name, value]) => ({ name, value }));
  const copies = all.map((each) => ({ ...each, copy: fitted(each.value, left) }));
  const inPart = (value: unknown) =>
    levels > 0 && typeof value === "object" && value && Object.getPrototypeOf(value) === Object.prototype
      ? packFields(value, Object.keys(value), left, levels - 1)
      : null;
  const [whole, others] = [
    copies.filter(({ copy }) => copy !== undefined),
    copies.filter(({ copy }) => copy === undefined),
  ];
  return {
    fields: Object.fromEntries(whole.map(({ name, copy }) => [name, copy])),
    partial: others.length ? Object.fromEntries(others.map(({ name, value }) => [name, inPart(value)])) : undefined,
  };
}

function unpack(step: string, thrown: Thrown, type = thrown.name): unknown {
  const { name, message = "", cause, errors } = thrown;
  if (name === undefined) return thrown.value;
  if (thrown.class?.names[0] === "DOMException") return new DOMException(message, name);
  const error = thrown.class ? new Error(message) : new Failure(message, { type });
  // Its constructor could want any arguments.
  if (thrown.class) Object.setPrototypeOf(error, prototypeFor(step, thrown.class));
  unpackFields(step, error, thrown);
  if (attempt(() => error.name) !== name) define(error, "name", name);
  if (cause) define(error, "cause", unpack(step, cause));
  const members = errors?.map((each) => unpack(step, each));
  if (members) define(error, "errors", members);
  return error;
}

function unpackFields(step: string, holder: object, { fields = {}, partial = {} }: Fields): object {
  for (const [name, value] of Object.entries(fields)) define(holder, name, value, true);
  for (const [name, part] of Object.entries(partial)) {
    if (part) define(holder, name, unpackFields(step, {}, part), true);
    else refuseReading(step, holder, name);
  }
  return holder;
}

function define(holder: object, name: string, value: unknown, enumerable = false): void {
  Object.defineProperty(holder, name, { value, enumerable, writable: true, configurable: true });
}
