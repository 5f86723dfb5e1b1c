/** An event's name and type, for whoever publishes it, subscribes to it or waits for it. */
import { createHash } from "node:crypto";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { faultOf } from "./names.js";

export type Key = string | number | bigint;

/** `event` makes one. */
export class Event<Received = unknown, Sent = Received> {
  readonly name: string;
  readonly schema: StandardSchemaV1<Sent, Received> | undefined;
  /** @internal */
  readonly onlyKey: string | undefined;

  /** @internal */
  constructor(name: string, schema: StandardSchemaV1<Sent, Received> | undefined, onlyKey?: string) {
    this.name = name;
    this.schema = schema;
    this.onlyKey = onlyKey;
  }

  /** Only those events that are published with this key. With no key, a wait takes any. */
  key(key: Key): Event<Received, Sent> {
    return new Event(this.name, this.schema, asKey("key", key));
  }

  /** @internal As a wait names it. */
  get topic(): string {
    return JSON.stringify({ name: this.name, key: this.onlyKey });
  }

  /** @internal It leaves room for a `#2`. */
  get stepName(): string {
    const whole = this.onlyKey === undefined ? this.name : `${this.name}:${this.onlyKey}`;
    if (Buffer.byteLength(whole) <= 230) return whole;
    return `${[...whole].slice(0, 50).join("")}~${createHash("sha256").update(whole).digest("hex").slice(0, 16)}`;
  }
}

/** For `app.publish`, a task's `on`, `ctx.receive` and `ctx.first`. A `schema` is checked on both sides. */
export function event<Sent, Received>(name: string, schema: StandardSchemaV1<Sent, Received>): Event<Received, Sent>;
export function event<Data = unknown>(name: string): Event<Data>;
export function event(name: string, schema?: StandardSchemaV1): Event {
  const fault = faultOf(name);
  if (fault) throw new TypeError(`an event's name ${fault}`);
  if (schema && !schema["~standard"]) throw new TypeError(`${name}: \`schema\` must be a Standard Schema`);
  return new Event(name, schema);
}

/** `undefined` would otherwise stand for every key, and every object for the same one. */
export function asKey(what: string, key: unknown): string {
  if (typeof key !== "string" && typeof key !== "bigint" && !Number.isSafeInteger(key)) {
    throw new TypeError(`an event's ${what} is text or a whole number, and not ${String(key)}`);
  }
  const fault = faultOf(String(key));
  if (fault) throw new TypeError(`an event's ${what} ${fault}`);
  return String(key);
}
