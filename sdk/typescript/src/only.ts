/** Refuses unknown options: a misspelt `timeout` would wait for ever. */
export function only<Options extends object>(options: Options | undefined, ...known: string[]): Partial<Options> {
  if (options === undefined) return {};
  if (typeof options !== "object" || !options) throw new TypeError(`expected options such as { ${known.join(", ")} }`);
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown) throw new TypeError(`unknown option \`${unknown}\``);
  return options;
}
