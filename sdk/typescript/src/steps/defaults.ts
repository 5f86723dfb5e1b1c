/** A schema can make a default, such as a new id, that would differ in each replay. This finds what must be recorded. */
import { isDeepStrictEqual } from "node:util";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { attempt } from "../describe.js";
import { parse, stringify } from "../json.js";
import { validate } from "../schema.js";
import { invalidStep } from "./names.js";

/** The JSON that a replay must read in place of what was sent, or an error if none would do. Most often it is nothing. */
export type Filled = string | Error | undefined;

/** `value` is what `schema` has made of `sent`, and `what` names it in an error. */
export async function filledIn(schema: StandardSchemaV1, sent: unknown, value: unknown, what: string): Promise<Filled> {
  // A value that refers to itself has no end.
  const filled = attempt(() => withAdded(sent, value)) ?? sent;
  if (filled === sent) return undefined;
  const givesSame = (input: unknown) =>
    validate(schema, input).then(
      (again) => isDeepStrictEqual(again, value),
      () => false,
    );
  const text = attempt(() => stringify(filled));
  if (text !== undefined && (await givesSame(parse(text)))) return text;
  if (await givesSame(sent)) return undefined;
  return invalidStep(
    `the schema of ${what} gives another value each time, and what it adds cannot be recorded as JSON that it reads back. ` +
      "Make that value in a step",
  );
}

/** `sent` with the fields that only `value` has. It is `sent` itself if there are none. */
function withAdded(sent: unknown, value: unknown): unknown {
  if (sent === value || typeof sent !== "object" || typeof value !== "object" || !sent || !value) return sent;
  if (Array.isArray(sent) !== Array.isArray(value)) return sent;
  let copy: object | undefined;
  for (const [key, each] of Object.entries(value)) {
    const before = Object.hasOwn(sent, key) ? (sent as Record<string, unknown>)[key] : undefined;
    const after = before === undefined ? each : withAdded(before, each);
    if (after === before) continue;
    copy ??= Array.isArray(sent) ? [...sent] : { ...sent };
    Object.defineProperty(copy, key, { value: after, enumerable: true });
  }
  return copy ?? sent;
}
