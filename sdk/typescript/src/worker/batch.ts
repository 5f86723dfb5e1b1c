/** A call that has many items, and what has come of each. */
import { isNativeError } from "node:util/types";
import { describe } from "../describe.js";
import { Permanent } from "../errors.js";
import { encodeResult, LARGEST_VALUE } from "../json.js";
import type { Tell } from "../running.js";
import { validate } from "../schema.js";
import type { Definition } from "../tasks/registry.js";
import type { CallContext } from "./context.js";

export class BatchCall {
  readonly #definition: Definition;
  readonly #context: CallContext;
  readonly #items: CallContext["items"];
  readonly #tell: Tell;
  /** Of the items that the handler is given, among all. */
  #places: number[];

  constructor(definition: Definition, context: CallContext, tell: Tell) {
    this.#definition = definition;
    this.#context = context;
    this.#items = context.items;
    this.#tell = tell;
    this.#places = [...context.items.keys()];
  }

  /** An item that does not fit the schema fails alone. */
  async run(params: unknown): Promise<unknown> {
    const [{ schema, handler }, context] = [this.#definition, this.#context];
    if (!this.#items.length) {
      throw new Permanent(`\`${context.method}\` takes batches, and this executor is too old for them; upgrade Baton`);
    }
    if (!schema) return handler(params, context);
    const read = await Promise.allSettled((params as unknown[]).map((item) => validate(schema, item)));
    for (const [index, each] of read.entries()) {
      if (each.status === "fulfilled") continue;
      const message = `the item does not fit ${context.method}: ${describe(each.reason).message}`;
      this.#fail(index, new Permanent(message, { type: "invalid_params" }));
    }
    this.#places = [...read.keys()].filter((index) => read[index]?.status === "fulfilled");
    context.items = this.#items.filter((_, index) => read[index]?.status === "fulfilled");
    const items = read.flatMap((each) => (each.status === "fulfilled" ? [each.value] : []));
    return items.length ? handler(items, context) : undefined;
  }

  /** The call's answer. It says apart from that what has failed, and what does not fit in it. */
  encode(results: unknown): string {
    const [whose, count] = [`\`${this.#context.method}\``, this.#places.length];
    if (results === undefined || results === null) return "null";
    if (!Array.isArray(results) || results.length !== count) {
      const given = Array.isArray(results) ? `${results.length} results` : "no list";
      const message = `a batch of ${count} needs one result for each item, and ${whose} gave ${given}`;
      throw new Permanent(message, { type: "invalid_result" });
    }
    const texts = this.#items.map(() => "null");
    let size = 0;
    for (const [place, index] of this.#places.entries()) {
      const result: unknown = results[place];
      try {
        if (result instanceof Error || isNativeError(result)) throw result;
        const text = encodeResult(result, whose);
        size += Buffer.byteLength(text);
        // The answer is one line, which has a limit.
        if (size > LARGEST_VALUE) this.#tell("item", { index, result: result ?? null });
        else texts[index] = text;
      } catch (error) {
        this.#fail(index, error);
      }
    }
    return `[${texts.join(",")}]`;
  }

  #fail(index: number, error: unknown): void {
    this.#tell("item", { index, error: { ...describe(error, this.#definition.retryOn), trace: undefined } });
  }
}
