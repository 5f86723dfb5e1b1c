/** What a step has thrown, as a record and back. The first call is given what a replay will be, so both take one branch. */
import { isNativeError } from "node:util/types";
import { attempt, type CallError, describe } from "../describe.js";
import {
  BatonError,
  type ErrorClass,
  Failure,
  Permanent,
  Refused,
  TaskFailed,
  TimeoutError,
  Unreachable,
} from "../errors.js";
import { parse, stringify } from "../json.js";
import type { RecordedError } from "../views.js";
import { invalidStep } from "./names.js";

/** For all the messages and fields of an error and its causes, besides the record's own message and traceback. */
const MOST_CHARACTERS = 32_000;
const MOST_ERRORS = 10;

/** A value that was thrown. An error has a `name`, and a `class` unless none of its classes is known. */
interface Thrown {
  value?: unknown;
  class?: string;
  name?: string;
  message?: string;
  fields?: Record<string, unknown>;
  cause?: Thrown;
  errors?: Thrown[];
}

interface Details {
  traceback?: string;
  thrown?: Thrown;
  permanent?: boolean;
  retry_after?: number | string;
}

const BUILT_IN = new Map<string, ErrorClass>(
  Object.entries({
    ...{ Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError, AggregateError, DOMException },
    ...{ Failure, Permanent, BatonError, Refused, Unreachable, TimeoutError, TaskFailed },
  }),
);
const OF_APPLICATION = "app:";

/** How each error that was made from a record ends a call, if the handler throws it on. */
const endings = new WeakMap<object, CallError>();
/** The names of the classes that a warning has been given for. */
const warnedOf = new Set<string>();

export const endingOf = (error: unknown) => endings.get(error as object);

export class Failures {
  readonly #classes: readonly ErrorClass[];
  readonly #warn: (message: string) => void;

  /** `classes` are the application's that can be rebuilt. Of two with one name, the first counts. */
  constructor(classes: readonly ErrorClass[], warn: (message: string) => void) {
    this.#classes = classes;
    this.#warn = warn;
  }

  /** `ending` is how it would end the call. */
  record(error: unknown, { message, data, trace }: CallError): RecordedError {
    const traceback = trace ?? (data.details as Details).traceback;
    const thrown = attempt(() => this.#pack(error, { characters: MOST_CHARACTERS, errors: MOST_ERRORS }));
    const details: Details = { traceback, thrown, permanent: data.permanent, retry_after: data.retry_after };
    return { type: data.type, message, details };
  }

  /** `ending` is given in the call in which the step ran. It throws if the class is not known any more. */
  rebuild(step: string, { type, message, details }: RecordedError, ending?: CallError): unknown {
    if (typeof details === "string")
      throw invalidStep(`the error of the step \`${step}\` was not kept whole: ${details}`);
    const { thrown = { name: type }, traceback, permanent, retry_after } = (details ?? {}) as Details;
    const error = this.#unpack(step, { message, ...thrown }, type);
    if (typeof error !== "object" || !error) return error;
    if (traceback && thrown.name !== undefined) define(error, "stack", traceback);
    const own = error instanceof Failure ? error.details : undefined;
    const data = { type, details: own ?? { traceback }, permanent, retry_after };
    endings.set(error, ending ?? { code: 1, message, data });
    return error;
  }

  #pack(error: unknown, left: { characters: number; errors: number }): Thrown {
    const fitted = (value: unknown) => {
      const text = attempt(() => stringify(value));
      if (value === undefined || text === undefined || text.length > left.characters) return undefined;
      left.characters -= text.length;
      return parse(text);
    };
    left.errors--;
    if (!(error instanceof Error || isNativeError(error))) return { value: fitted(error) };
    const message = fitted(String(error.message).slice(0, MOST_CHARACTERS / 2)) as string | undefined;
    const thrown: Thrown = { class: this.#classOf(error), name: String(error.name).slice(0, 255), message };
    if (!thrown.class && error.name === "Error") thrown.name = describe(error).data.type;
    const names = Object.keys(error).filter((name) => !["name", "message", "stack", "cause"].includes(name));
    const fields = names.slice(0, 100).map((name) => [name.slice(0, 255), fitted(Reflect.get(error, name))]);
    thrown.fields = Object.fromEntries(fields.filter(([, value]) => value !== undefined));
    if (error.cause !== undefined && left.errors > 0) thrown.cause = this.#pack(error.cause, left);
    if (error instanceof AggregateError) {
      thrown.errors = error.errors.flatMap((each) => (left.errors > 0 ? [this.#pack(each, left)] : []));
    }
    return thrown;
  }

  /** The nearest of its classes that any process can find by name. */
  #classOf(error: Error): string | undefined {
    const own = Object.getPrototypeOf(error);
    for (let prototype = own; prototype; prototype = Object.getPrototypeOf(prototype)) {
      const name = String(prototype.constructor?.name);
      const known = [OF_APPLICATION + name, name].find((each) => this.#find(each)?.prototype === prototype);
      if (!known) continue;
      if (prototype === own) return known;
      const given = known === "Error" ? undefined : known;
      this.#warnOf(String(own.constructor?.name), given ? name : "Failure");
      return given;
    }
    // It is of another realm, as Node's own errors are under Jest.
    return BUILT_IN.has(error.name) ? error.name : undefined;
  }

  #warnOf(name: string, standIn: string): void {
    if (warnedOf.has(name) || warnedOf.size >= 1_000) return;
    warnedOf.add(name);
    this.#warn(`a step's ${name} reaches the handler as a ${standIn}. To keep its class, add app.errors(${name})`);
  }

  #find(name: string): ErrorClass | undefined {
    return BUILT_IN.get(name) ?? this.#classes.find((each) => OF_APPLICATION + each.name === name);
  }

  #unpack(step: string, thrown: Thrown, type = thrown.name): unknown {
    const { name, message = "", fields = {}, cause, errors } = thrown;
    if (name === undefined) return thrown.value;
    if (thrown.class === "DOMException") return new DOMException(message, name);
    const error = thrown.class ? new Error(message) : new Failure(message, { type });
    if (thrown.class) {
      const found = this.#find(thrown.class);
      const lost = thrown.class.replace(OF_APPLICATION, "");
      if (!found) throw invalidStep(`the step \`${step}\` threw a ${lost}, which app.errors does not list any more`);
      // Its constructor could want any arguments.
      Object.setPrototypeOf(error, found.prototype);
    }
    for (const [field, value] of Object.entries(fields)) define(error, field, value, true);
    if (error.name !== name) define(error, "name", name);
    if (cause) define(error, "cause", this.#unpack(step, cause));
    const members = errors?.map((each) => this.#unpack(step, each));
    if (members) define(error, "errors", members);
    return error;
  }
}

function define(holder: object, name: string, value: unknown, enumerable = false): void {
  Object.defineProperty(holder, name, { value, enumerable, writable: true, configurable: true });
}
