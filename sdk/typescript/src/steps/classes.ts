/**
 * The class of an error that is rebuilt from its record, perhaps in another process. JavaScript cannot find a class by
 * its name, so the error has a stand-in until `instanceof` shows which class is meant.
 */
import { BatonError, Failure, Permanent, Refused, TaskFailed, TimeoutError, Unreachable } from "../errors.js";
import { invalidStep } from "./names.js";

export interface RecordedClass {
  /** Its name and those that it extends, as far as the first that is built in or Baton's. */
  names: string[];
  /** What the application's prototypes hold: each simple value in a list of one, and an empty list for anything else. */
  members?: Record<string, unknown[]>;
}

const KNOWN: Record<string, { prototype: object }> = {
  ...{ Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError, AggregateError, DOMException },
  ...{ Failure, Permanent, BatonError, Refused, Unreachable, TimeoutError, TaskFailed },
};
/** A logger reads these of any error. */
const OF_ANY_ERROR = ["constructor", "name", "message", "stack", "cause", "code", "toJSON", "toString"];
const MOST_CLASSES = 1_000;

/** The prototypes that this process has come across, by their names. */
const met = new Map<string, object>();
/** The names of each stand-in. */
const standIns = new WeakMap<object, string>();
let isWatching = false;

const nameOf = (prototype: object) => String(prototype.constructor?.name).slice(0, 255);
const keyOf = (names: string[]) => names.map((name) => ` ${name}`).join("");

/** Those of the application, and then the name of the first that is not. */
function lineage(own: object): [object[], string[]] {
  const chain: object[] = [];
  let prototype: object | null = own;
  const isKnown = (each: object) => KNOWN[nameOf(each)]?.prototype === each;
  // Node's own errors are of another realm under Jest, where only their names are the same.
  const isBuiltIn = (each: object) => Object.hasOwn(KNOWN, nameOf(each)) && !(each instanceof Error);
  for (; prototype && !isKnown(prototype) && !isBuiltIn(prototype); prototype = Object.getPrototypeOf(prototype)) {
    if (!standIns.has(prototype) && chain.length < 20) chain.push(prototype);
  }
  return [chain, [...chain.map(nameOf), prototype ? nameOf(prototype) : "Error"]];
}

export function classOf(error: object): RecordedClass {
  const own = Object.getPrototypeOf(error);
  if (standIns.has(own)) return { names: String(standIns.get(own)).split(" ").slice(1) };
  const [chain, names] = lineage(own);
  if (!chain.length) return { names };
  if (met.size < MOST_CLASSES) met.set(keyOf(names), own);
  const members = chain.toReversed().flatMap((each) => Object.entries(Object.getOwnPropertyDescriptors(each)));
  const isSimple = (value: unknown) => typeof value === "boolean" || (typeof value === "string" && value.length < 256);
  const kept = members.slice(-50).map(([name, { value }]) => [name.slice(0, 255), isSimple(value) ? [value] : []]);
  return { names, members: Object.fromEntries(kept) };
}

export function prototypeFor(step: string, { names, members = {} }: RecordedClass): object {
  const [base, key] = [(KNOWN[String(names.at(-1))] ?? Error).prototype, keyOf(names)];
  const found = names.length > 1 ? met.get(key) : base;
  if (found) return found;
  const standIn = Object.create(base, { constructor: { value: { name: names[0] }, configurable: true } });
  for (const [name, kept] of Object.entries(members)) {
    if (kept.length) Object.defineProperty(standIn, name, { value: kept[0], writable: true, configurable: true });
    else if (!OF_ANY_ERROR.includes(name)) refuseReading(step, standIn, name);
  }
  standIns.set(standIn, key);
  if (!isWatching) watchInstanceOf();
  return standIn;
}

/** For what the first call could read of an error, and its record does not hold. */
export function refuseReading(step: string, holder: object, name: string): void {
  const get = () => {
    throw invalidStep(
      `\`${name}\` of the error of the step \`${step}\` could not be recorded, so a replay cannot read it. ` +
        "Catch the error inside the step, and return what is needed",
    );
  };
  Object.defineProperty(holder, name, { get, configurable: true });
}

/** Each class that extends `Error` inherits this. It changes the answer only for a stand-in. */
function watchInstanceOf(): void {
  isWatching = true;
  const usual = Error[Symbol.hasInstance];
  function isInstance(this: { prototype: object }, value: unknown): boolean {
    if (usual.call(this, value)) return true;
    const standIn = typeof value === "object" && value && Object.getPrototypeOf(value);
    const recorded = standIn && standIns.get(standIn);
    const key = recorded && keyOf(lineage(this.prototype)[1]);
    if (!key || !recorded.endsWith(key)) return false;
    if (key === recorded) Object.setPrototypeOf(value, this.prototype);
    else for (const name of Object.getOwnPropertyNames(standIn)) adopt(standIn, name, this.prototype);
    return true;
  }
  Object.defineProperty(Error, Symbol.hasInstance, { value: isInstance, writable: true, configurable: true });
}

/** The error is of some class that extends this one, which may have the member that could not be recorded. */
function adopt(standIn: object, name: string, prototype: object): void {
  if (Object.getOwnPropertyDescriptor(standIn, name)?.get && name in prototype) Reflect.deleteProperty(standIn, name);
  Object.setPrototypeOf(standIn, prototype);
}
