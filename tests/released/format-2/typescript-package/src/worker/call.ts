/** One call of an application's task, from its fields to its outcome. Workers and tests both run calls by this. */
import { CallContext, type CallFields, running, type Tell } from "../context.js";
import { Failure, Permanent } from "../errors.js";
import { encodeResult } from "../json.js";
import type { Definition, Registry } from "../registry.js";
import { validate } from "../schema.js";
import { type Host, type Recorder, type Reply, Steps } from "../steps/steps.js";
import { continueTrace } from "../tracing.js";
import { type CallError, describe } from "./describe.js";

/** The result as JSON, an error, or a suspension, whose `wait` is JSON too. */
export type Outcome = string | CallError | { wait: string | undefined };

/** After a failure, how long the work that the handler has left running gets to end. A promise cannot be cancelled. */
const LEFTOVERS_END_WITHIN_MS = 5_000;
const BLOCKED_AFTER_MS = 1_000;

export class Call implements Host {
  readonly context: CallContext;
  isOpen = true;
  isStopping = false;
  readonly #registry: Registry;
  readonly #fields: CallFields;
  #reject: ((error: unknown) => void) | undefined;
  #leftovers: Set<Promise<unknown>> | undefined;
  #steps: Steps | undefined;
  #hasEnded = false;
  #isAbandoned = false;
  #stopWaiting: (() => void) | undefined;

  constructor(
    registry: Registry,
    fields: CallFields,
    readonly tell: Tell,
    readonly record: Recorder,
  ) {
    this.#registry = registry;
    this.#fields = fields;
    this.context = new CallContext(fields, this);
  }

  makeSteps(): Steps {
    this.#steps = new Steps(this, this.#fields.steps);
    if (this.context.cancelled) this.#steps.stop("it is cancelled");
    else if (this.#hasEnded) this.#steps.end();
    return this.#steps;
  }

  recorded(reply: Reply): void {
    // This reply can overtake the `cancel` itself, and the handler must not begin another step between them.
    if (reply.error?.type === "cancelled") this.cancel();
    else this.#steps?.recorded(reply);
  }

  cancel(): void {
    this.context.cancelled = true;
    this.isStopping = true;
    // Inside the call, so that an error in one of its listeners is its own.
    running.run(this, () => this.context.abort());
    this.#steps?.stop("it is cancelled");
  }

  fail(error: unknown): void {
    this.#reject?.(error);
  }

  abandon(signal: Error): void {
    if (this.#isAbandoned) return;
    this.#isAbandoned = true;
    if (this.isOpen)
      this.tell("warning", { message: "it goes on catching what its steps throw to end it. Let that pass." });
    this.fail(signal);
    this.#stopWaiting?.();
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
        const text = await new Promise<string>((resolve, reject) => {
          this.#reject = reject;
          work = continueTrace(this.#fields.traceparent, () => this.#through(0, definition));
          const succeed = (result: unknown) => {
            this.#end();
            try {
              const text = encodeResult(result, `\`${this.#fields.method}\``);
              beforeSuccess(() => resolve(text));
            } catch (error) {
              reject(error);
            }
          };
          work.then(succeed, reject);
        });
        const unawaited = this.#steps?.idle();
        if (unawaited) {
          // The result stands, so their errors are only logged.
          this.isOpen = false;
          this.context.abort();
          this.#leftovers = undefined;
          await this.#endLeftovers("returned", unawaited);
        }
        return this.#steps?.suspension ?? text;
      } catch (error) {
        this.isStopping = true;
        this.#end();
        this.context.abort();
        // Its retry or its revert must not race what it has left running.
        const suspension = this.#steps?.suspensionDespite(error);
        await this.#endLeftovers(suspension ? "was suspended" : "failed", work, this.#steps?.idle());
        return suspension ?? this.#describe(error, definition);
      } finally {
        this.isOpen = false;
        this.#steps?.stop("it has been answered");
        this.context.abort();
      }
    });
  }

  #end(): void {
    this.#hasEnded = true;
    this.#steps?.end();
  }

  #describe(error: unknown, definition: Definition | undefined): CallError {
    const described = describe(error, definition?.retryOn);
    const type = this.#steps?.typeOfWaitError(error);
    // A retry would meet the same recorded error.
    if (type) Object.assign(described.data, { type, permanent: true });
    return described;
  }

  async #through(index: number, definition: Definition): Promise<unknown> {
    const middleware = this.#registry.middleware[index];
    if (middleware) return middleware(this.context, () => this.#through(index + 1, definition));
    const { method, reverts } = this.#fields;
    let input = this.#fields.params;
    // Only middleware could ask for it again, and the collector would copy it for as long as the call is open.
    if (index === 0) this.#fields.params = undefined;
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

  async #endLeftovers(how: string, ...more: (Promise<unknown> | undefined)[]): Promise<void> {
    for (const work of more) if (work) this.awaitOnFailure(work);
    let [timer, isLate]: [NodeJS.Timeout?, boolean?] = [];
    const over = new Promise<void>((resolve) => {
      this.#stopWaiting = resolve;
      timer = setTimeout(() => {
        isLate = true;
        resolve();
      }, LEFTOVERS_END_WITHIN_MS);
    });
    while (this.#leftovers?.size && !isLate && !this.#isAbandoned) {
      await Promise.race([over, Promise.allSettled(this.#leftovers)]);
    }
    clearTimeout(timer);
    if (isLate) {
      this.tell("warning", { message: `it ${how} and left work running. Pass \`ctx.signal\` to what it starts.` });
      this.tell("retire", {});
    }
  }
}
