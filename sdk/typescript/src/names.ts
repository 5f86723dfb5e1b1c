const LONGEST_NAME = 255;

/** What is wrong with the name of a step or a message, if anything. */
export function faultOf(name: unknown): string | undefined {
  if (typeof name !== "string") return `must be text, and this is of type ${typeof name}`;
  if (!name) return "cannot be empty";
  const isLong = 3 * name.length > LONGEST_NAME && Buffer.byteLength(name) > LONGEST_NAME;
  if (!isLong && !/[\p{Cc}\p{Cs}]/u.test(name)) return undefined;
  const rule = isLong ? `can be at most ${LONGEST_NAME} bytes` : "cannot have control characters or lone surrogates";
  return `${rule}, and this one begins ${JSON.stringify(name.slice(0, 60))}`;
}
