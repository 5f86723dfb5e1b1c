/** One call of an application's task, from its fields to its outcome. Workers and tests both run calls by this. */
import { CallContext, type CallFields, type Running, running, type Tell } from "../context.js";
import { Failure, Permanent } from "../errors.js";
import { LARGEST_VALUE, stringify } from "../json.js";
import type { Definition, Registry } from "../registry.js";
import { validate } from "../schema.js";
import { continueTrace } from "../tracing.js";
import { type CallError, describe } from "./describe.js";

/** The result as JSON, or an error. */
export type Outcome = string | CallError;

/** After a failure, how long the work that the handler has left running gets to end. A promise cannot be cancelled. */
const LEFTOVERS_END_WITHIN_MS = 5_000;
const BLOCKED_AFTER_MS = 1_000;

export class Call implements Running {
  readonly context: CallContext;
  isOpen = true;
  isStopping = false;
  readonly #registry: Registry;
  readonly #fields: CallFields;
  #reject: ((error: unknown) => void) | undefined;
  #leftovers: Set<Promise<unknown>> | undefined;

  constructor(
    registry: Registry,
    fields: CallFields,
    readonly tell: Tell,
  ) {
    this.#registry = registry;
    this.#fields = fields;
    this.context = new CallContext(fields, tell);
  }

  cancel(): void {
    this.context.cancelled = true;
    this.isStopping = true;
    // Inside the call, so that an error in one of its listeners is its own.
    running.run(this, () => this.context.abort());
  }

  fail(error: unknown): void {
    this.#reject?.(error);
  }

  awaitOnFailure(work: Promise<unknown>): void {
    const forget = () => this.#leftovers?.delete(ended);
    const ended: Promise<unknown> = work.then(forget, forget);
    this.#leftovers ??= new Set();
    this.#leftovers.add(ended);
  }

  /** `beforeSuccess` can hold back a result for a while, during which the call can still fail. */
  run(beforeSuccess = (succeed: () => void) => succeed()): Promise<Outcome> {
    return running.run(this, async () => {
      const definition = this.#registry.tasks.get(this.#fields.method);
      let work: Promise<unknown> | undefined;
      try {
        if (!definition) throw new Failure(`there is no task \`${this.#fields.method}\``, { type: "method_not_found" });
        return await new Promise<string>((resolve, reject) => {
          this.#reject = reject;
          work = continueTrace(this.#fields.traceparent, () => this.#through(0, definition));
          const succeed = (result: unknown) => {
            try {
              const text = this.#encode(result);
              beforeSuccess(() => resolve(text));
            } catch (error) {
              reject(error);
            }
          };
          work.then(succeed, reject);
        });
      } catch (error) {
        this.isStopping = true;
        this.context.abort();
        // Its retry or its revert must not race what it has left running.
        if (work) this.awaitOnFailure(work);
        await this.#endLeftovers();
        return describe(error, definition?.retryOn);
      } finally {
        this.isOpen = false;
        this.context.abort();
      }
    });
  }

  async #through(index: number, definition: Definition): Promise<unknown> {
    const middleware = this.#registry.middleware[index];
    if (middleware) return middleware(this.context, () => this.#through(index + 1, definition));
    const { method, reverts } = this.#fields;
    let input = this.#fields.params;
    if (reverts === method && definition.handler.length < 2) {
      // It cannot see the action, so it would do its work a second time.
      throw new Permanent(`\`${method}\` takes no context, so it cannot undo itself`, { type: "method_not_found" });
    }
    try {
      if (definition.schema) input = await validate(definition.schema, input);
    } catch (error) {
      throw new Permanent(`the params do not fit ${method}: ${describe(error).message}`, { type: "invalid_params" });
    }
    const began = performance.now();
    const result = definition.handler(input, this.context);
    if (performance.now() - began > BLOCKED_AFTER_MS) {
      this.tell("warning", { message: "it blocked the event loop, and so every other call. Use a worker thread." });
    }
    return result;
  }

  #encode(result: unknown): string {
    let text: string;
    try {
      text = stringify(result);
    } catch (error) {
      const message = `what \`${this.#fields.method}\` returned cannot be stored: ${describe(error).message}`;
      throw new Permanent(message, { type: "invalid_result" });
    }
    if (3 * text.length > LARGEST_VALUE && Buffer.byteLength(text) > LARGEST_VALUE) {
      throw new Permanent("the result is larger than the limit of 4 MiB", { type: "result_too_large" });
    }
    return text;
  }

  async #endLeftovers(): Promise<void> {
    let [timer, isLate]: [NodeJS.Timeout?, boolean?] = [];
    const late = new Promise<void>((resolve) => {
      timer = setTimeout(resolve, LEFTOVERS_END_WITHIN_MS);
    }).then(() => (isLate = true));
    while (this.#leftovers?.size && !isLate) await Promise.race([late, Promise.allSettled(this.#leftovers)]);
    clearTimeout(timer);
    if (isLate) {
      this.tell("warning", { message: "it failed and left work running. Pass `ctx.signal` to what it starts." });
      this.tell("retire", {});
    }
  }
}
