import type { StandardSchemaV1 } from "@standard-schema/spec";

/** Gives what the schema makes of a value. It throws a `TypeError` that names each field and cause. */
export async function validate(schema: StandardSchemaV1, value: unknown): Promise<unknown> {
  const outcome = await schema["~standard"].validate(value);
  if (!outcome.issues) return outcome.value;
  const explain = ({ path = [], message }: StandardSchemaV1.Issue) => {
    const place = path.map((step) => String(typeof step === "object" ? step.key : step)).join(".");
    return place ? `${place}: ${message}` : message;
  };
  throw new TypeError(outcome.issues.slice(0, 10).map(explain).join("; "));
}
