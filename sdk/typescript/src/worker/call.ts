/** One call of an application's task, from its fields to its outcome. Workers and tests both run calls by this. */

import { type CallError, describe } from "../describe.js";
import { type ErrorClass, Failure, Permanent } from "../errors.js";
import { encodeResult } from "../json.js";
import { type Cause, running, type Tell, unwatched } from "../running.js";
import { validate } from "../schema.js";
import { type Filled, filledIn } from "../steps/defaults.js";
import { Habits } from "../steps/habits.js";
import type { Host, Reply, Send } from "../steps/protocol.js";
import { Steps } from "../steps/steps.js";
import type { Definition, Registry } from "../tasks/registry.js";
import { continueTrace } from "../tasks/tracing.js";
import { BatchCall } from "./batch.js";
import { CallContext, type CallFields } from "./context.js";

/** The result as JSON, or an error. After `suspend` or `continue` the executor ignores it. */
export type Outcome = string | CallError;

const habits = new WeakMap<Definition, Habits>();

function habitsOf(definition: Definition | undefined): Habits {
  let known = definition && habits.get(definition);
  if (known) return known;
  known = new Habits((definition?.handler.length ?? 0) > 1);
  if (definition) habits.set(definition, known);
  return known;
}

/** After a failure, how long the work that the handler has left running gets to end. A promise cannot be cancelled. */
const LEFTOVERS_END_WITHIN_MS = 5_000;
const BLOCKED_AFTER_MS = 1_000;

export class Call implements Host {
  readonly context: CallContext;
  isOpen = true;
  isStopping = false;
  hasHandlerBegun = false;
  readonly #registry: Registry;
  readonly #fields: CallFields;
  readonly #definition: Definition | undefined;
  readonly #batch: BatchCall | undefined;
  /** Its schema may have made defaults, and nothing has looked for them. */
  #hasUnreadInput = false;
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
    readonly send: Send,
    definition = registry.tasks.get(fields.method),
  ) {
    this.#registry = registry;
    this.#fields = fields;
    this.#definition = definition;
    this.context = new CallContext(fields, this);
    if (definition?.isBatch) this.#batch = new BatchCall(definition, this.context, tell);
  }

  get cause(): Cause | undefined {
    return this.#fields.cause;
  }

  get retryOn(): readonly ErrorClass[] | undefined {
    return this.#definition?.retryOn;
  }

  /** Made when it is first needed, so that a call with no steps does not pay for it. */
  get steps(): Steps {
    if (this.#steps) return this.#steps;
    this.#steps = new Steps(this, this.#fields, habitsOf(this.#definition));
    if (this.#hasUnreadInput) this.#steps.missInput();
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

  warn(message: string): void {
    if (this.#fields.logs) this.tell("log", { level: "warning", message });
    else this.tell("warning", { message });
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
    const ended: Promise<unknown> = unwatched(() => work.then(forget, forget));
    this.#leftovers ??= new Set();
    this.#leftovers.add(ended);
  }

  /** `beforeSuccess` can hold back a result for a while, during which the call can still fail. */
  run(beforeSuccess = (succeed: () => void) => succeed()): Promise<Outcome> {
    return running.run(this, async () => {
      const definition = this.#definition;
      let work: Promise<unknown> | undefined;
      try {
        if (!definition) throw new Failure(`there is no task \`${this.#fields.method}\``, { type: "method_not_found" });
        if (this.#fields.check === "params") {
          await this.#validate(definition, this.#fields.params);
          return "null";
        }
        const text = await new Promise<string>((resolve, reject) => {
          this.#reject = reject;
          work = continueTrace(this.#fields.traceparent, () => this.#through(0, definition));
          const succeed = (result: unknown) => {
            this.#end(true);
            try {
              const text = this.#batch?.encode(result) ?? encodeResult(result, `\`${this.#fields.method}\``);
              beforeSuccess(() => resolve(text));
            } catch (error) {
              reject(error);
            }
          };
          work.then(succeed, (error) => (this.#steps ? this.#steps.afterCleanup(() => reject(error)) : reject(error)));
        });
        const unawaited = this.#steps?.idle();
        if (unawaited) {
          // The result stands, so their errors are only logged.
          this.isOpen = false;
          this.context.abort();
          this.#leftovers = undefined;
          await this.#endLeftovers("returned", unawaited);
        }
        return this.#steps?.finish() ?? text;
      } catch (error) {
        this.isStopping = true;
        this.#end();
        this.context.abort();
        // Its retry or its revert must not race what it has left running.
        await this.#endLeftovers(this.#steps?.isSuspended ? "was suspended" : "failed", work, this.#steps?.idle());
        return this.#steps ? (this.#steps.finish() ?? this.#steps.failWith(error)) : describe(error, this.retryOn);
      } finally {
        const journal = this.#fields.check && this.#steps?.journal;
        if (journal) this.tell("checked", { held: journal.held, unasked: journal.records.unasked });
        this.isOpen = false;
        this.#steps?.stop("it has been answered");
        this.context.abort();
      }
    });
  }

  #end(hasReturned = false): void {
    this.#hasEnded = true;
    this.#steps?.end(hasReturned);
  }

  async #through(index: number, definition: Definition): Promise<unknown> {
    const middleware = this.#registry.middleware[index];
    if (middleware) return middleware(this.context, () => this.#through(index + 1, definition));
    if (this.#batch) return this.#batch.run(this.#fields.params);
    const { method, reverts } = this.#fields;
    const known = habitsOf(definition);
    const hasPast = this.#fields.steps?.length || this.#fields.open?.length;
    const isWatched = !!hasPast || known.watchesNext();
    const sent = (hasPast && this.steps.recordedInput) || this.#fields.params;
    let [input, filled]: [unknown, Filled?] = [sent];
    // Only middleware could ask for it again, and the collector would copy it for as long as the call is open.
    if (index === 0) this.#fields.params = undefined;
    if (reverts === method && definition.handler.length < 2) {
      // It cannot see the action, so it would do its work a second time.
      throw new Permanent(`\`${method}\` takes no context, so it cannot undo itself`, { type: "method_not_found" });
    }
    if (definition.schema) {
      input = await this.#validate(definition, input);
      // Now, since the handler may change its input before its first step.
      if (isWatched || known.hasSteps) filled = await filledIn(definition.schema, sent, input, `\`${method}\``);
      else this.#hasUnreadInput = true;
      if (this.#hasUnreadInput) this.#steps?.missInput();
    }
    this.hasHandlerBegun = true;
    const began = performance.now();
    const result =
      isWatched || filled || this.#fields.cleanup
        ? this.steps.run(() => definition.handler(input, this.context), isWatched, filled)
        : definition.handler(input, this.context);
    if (performance.now() - began > BLOCKED_AFTER_MS) {
      this.tell("warning", { message: "it blocked the event loop, and so every other call. Use a worker thread." });
    }
    return result;
  }

  async #validate({ schema }: Definition, params: unknown): Promise<unknown> {
    try {
      return schema ? await validate(schema, params) : params;
    } catch (error) {
      const message = `the params do not fit ${this.#fields.method}: ${describe(error).message}`;
      throw new Permanent(message, { type: "invalid_params" });
    }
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
