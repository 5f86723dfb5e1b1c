import type { StandardSchemaV1 } from "@standard-schema/spec";
import { faultOf } from "./names.js";

/** The name of a message and its type, for both its sender and its receiver. `message` makes one. */
export class Message<Received = unknown, Sent = Received> {
  readonly name: string;
  readonly schema: StandardSchemaV1<Sent, Received> | undefined;

  /** @internal */
  constructor(name: string, schema: StandardSchemaV1<Sent, Received> | undefined) {
    this.name = name;
    this.schema = schema;
  }
}

/** For `handle.send`, `ctx.receive` and `ctx.first`. A `schema` is checked by the sender, and again by the receiver. */
export function message<Sent, Received>(
  name: string,
  schema: StandardSchemaV1<Sent, Received>,
): Message<Received, Sent>;
export function message<Value = unknown>(name: string): Message<Value>;
export function message(name: string, schema?: StandardSchemaV1): Message {
  const fault = faultOf(name);
  if (fault) throw new TypeError(`a message's name ${fault}`);
  if (schema && !schema["~standard"]) throw new TypeError(`${name}: \`schema\` must be a Standard Schema`);
  return new Message(name, schema);
}
