/** Checks inputs against a Standard Schema. */
import type { StandardSchemaV1 } from "@standard-schema/spec";

type Outcome = StandardSchemaV1.Result<unknown>;

/** Gives what the schema makes of a value. It throws a `TypeError` that names each field and cause. */
export async function validate(schema: StandardSchemaV1, value: unknown): Promise<unknown> {
  return accepted(await examine(schema, value));
}

/** For a caller that cannot wait. A schema that is async is left for the worker to check. */
export function validateIfSync(schema: StandardSchemaV1, value: unknown): void {
  const outcome = examine(schema, value);
  if (outcome instanceof Promise) outcome.catch(() => {});
  else accepted(outcome);
}

/** One that takes what any of them does. There is none if one of them is missing, since that takes anything. */
export function anyOf(schemas: (StandardSchemaV1 | undefined)[]): StandardSchemaV1 | undefined {
  const [first, ...others] = schemas;
  if (!first || !others.length) return first;
  const rest = anyOf(others);
  if (!rest) return undefined;
  const validate = (value: unknown) =>
    andThen(examine(first, value), (outcome) => (outcome.issues ? examine(rest, value) : outcome));
  return { "~standard": { version: 1, vendor: "baton", validate } };
}

function accepted(outcome: Outcome): unknown {
  if (!outcome.issues) return outcome.value;
  const explain = (issue: StandardSchemaV1.Issue) => {
    const place = placeOf(issue).slice(1);
    return place ? `${place}: ${issue.message}` : issue.message;
  };
  throw new TypeError(outcome.issues.slice(0, 10).map(explain).join("; "));
}

/** JSON does not tell 5n from 5, so an integer that the schema refuses as a number is offered again as a bigint. */
function examine(schema: StandardSchemaV1, value: unknown): Outcome | Promise<Outcome> {
  return andThen(schema["~standard"].validate(value), (first) => {
    if (!first.issues) return first;
    const widened = withBigints(value, placesOf(first.issues), "");
    if (widened === value) return first;
    return andThen(schema["~standard"].validate(widened), (second) => {
      if (!second.issues) return second;
      const places = placesOf(second.issues);
      const issues = Array.from(first.issues).filter((issue) => places.has(placeOf(issue)));
      return issues.length ? { issues } : second;
    });
  });
}

function andThen(outcome: Outcome | Promise<Outcome>, next: (outcome: Outcome) => Outcome | Promise<Outcome>) {
  return "then" in outcome ? Promise.resolve(outcome).then(next) : next(outcome);
}

function placeOf({ path = [] }: StandardSchemaV1.Issue): string {
  return Array.from(path, (step) => `.${String(typeof step === "object" ? step.key : step)}`).join("");
}

/** Those of the issues, and all that lead to them. */
function placesOf(issues: readonly StandardSchemaV1.Issue[]): Set<string> {
  const places = new Set([""]);
  for (const issue of issues) {
    for (let place = placeOf(issue); !places.has(place); place = place.slice(0, place.lastIndexOf(".")))
      places.add(place);
  }
  return places;
}

/** A copy, or the value itself if it has no integer at any of the places. */
function withBigints(value: unknown, places: Set<string>, here: string): unknown {
  if (!places.has(here)) return value;
  if (Number.isSafeInteger(value)) return BigInt(value as number);
  if (typeof value !== "object" || value === null) return value;
  const before = Object.entries(value);
  const after = before.map(([key, each]) => [key, withBigints(each, places, `${here}.${key}`)] as const);
  if (after.every(([, each], index) => Object.is(each, before[index]?.[1]))) return value;
  return Array.isArray(value) ? after.map(([, each]) => each) : Object.fromEntries(after);
}
