/** A task's definition, and the ways to enqueue it. */
import { randomUUID } from "node:crypto";
import type { StandardSchemaV1 } from "@standard-schema/spec";
import { Handle } from "../client/handle.js";
import type { Outlet } from "../client/outlet.js";
import type { Connection, Row } from "../client/transaction.js";
import { Refused } from "../errors.js";
import { isTooLarge, parse, type Stored, stringify } from "../json.js";
import { type Cause, causeHere, running } from "../running.js";
import { validate, validateIfSync } from "../schema.js";
import type { Context } from "./context.js";
import { type EnqueueOptions, type Fields, toFields } from "./options.js";
import { currentTraceparent } from "./tracing.js";

/** A UUIDv7. Ids that follow the clock keep the index of the tasks table compact. */
export function newId(): string {
  const millis = Date.now().toString(16).padStart(12, "0");
  return `${millis.slice(0, 8)}-${millis.slice(8)}-7${randomUUID().slice(15)}`;
}

/** The input can be left out if the handler needs none. */
type Arguments<Input> = undefined extends Input
  ? [input?: Input, options?: EnqueueOptions]
  : [input: Input, options?: EnqueueOptions];

/** What all enqueues of a task with the same options have in common. */
export interface Template {
  name: string;
  outlet: Outlet;
  schema: StandardSchemaV1 | undefined;
  /** Another program defines it. */
  isRemote?: boolean;
  fields: Fields;
  connection?: Connection;
}

function withOptions(template: Template, options: EnqueueOptions | undefined): Template {
  if (!options) return template;
  const { connection = template.connection, ...rest } = options;
  if (rest.batch && !template.fields.batch && !template.isRemote) {
    throw new TypeError(`${template.name} takes one task at a time; define it with \`app.batch\` to give it batches`);
  }
  return { ...template, fields: toFields(template.fields, rest), connection };
}

/** A task with its input, not yet enqueued. */
export class Prepared<Result> {
  readonly #template: Template;
  readonly #params: string;
  readonly #traceparent = currentTraceparent() ?? running.getStore()?.context?.traceparent;

  /** @internal */
  constructor(template: Template, input: unknown) {
    this.#template = template;
    try {
      if (template.fields.batch && (input ?? null) === null) throw new TypeError(`an item cannot be ${input}`);
      this.#params = input === undefined ? "{}" : stringify(input, !template.schema && !template.isRemote);
    } catch (cause) {
      throw this.#refusal(cause);
    }
  }

  #refusal(cause: unknown): TypeError {
    return new TypeError(`a bad input for ${this.#template.name}: ${(cause as Error).message}`, { cause });
  }

  #text(id: unknown, queue_timeout?: string, cause?: Cause): string {
    const { name, fields } = this.#template;
    const stage = `{"method":${JSON.stringify(name)},"templates":false,"params":${this.#params}}`;
    const defaults = { traceparent: this.#traceparent, queue_timeout, cause };
    const text = `{"commands":[${stage}],${stringify({ ...defaults, ...fields, id }).slice(1)}`;
    if (isTooLarge(text)) {
      throw new Refused(413, `${name}: the task is larger than the limit of 4 MiB`);
    }
    return text;
  }

  /** As the HTTP API takes it. Subtasks and callbacks go this way, so it checks the input too. */
  toJSON(): unknown {
    return parse(this.#checkedText());
  }

  /** @internal For `ctx.call` and `ctx.gather`, as JSON. */
  subtask(): string {
    if (this.#template.connection) throw new TypeError("a subtask is in no transaction, so it takes no `connection`");
    return this.#checkedText();
  }

  /** @internal For a schedule, as JSON. */
  scheduled(): string {
    const { fields, connection } = this.#template;
    if (connection) throw new TypeError("a schedule is in no transaction, so its task takes no `connection`");
    return this.#text(fields.id, fields.type ? undefined : "never", causeHere());
  }

  #checkedText(): string {
    const { schema } = this.#template;
    try {
      if (schema) validateIfSync(schema, parse(this.#params));
    } catch (cause) {
      throw this.#refusal(cause);
    }
    return this.#text(this.#template.fields.id);
  }

  /** For a task that has been stored under `id`. */
  handle(id: string): Handle<Result> {
    return new Handle(id, this.#template.outlet);
  }

  /** @internal The schema is shown the input as the handler's will be: after it has passed through JSON. */
  check(): Promise<unknown> | undefined {
    const { schema } = this.#template;
    return schema && validate(schema, parse(this.#params)).catch((cause) => Promise.reject(this.#refusal(cause)));
  }

  /** @internal With a new id each time, unless it was given one. */
  row(): Row {
    const { fields, connection } = this.#template;
    const id = String(fields.id ?? newId());
    // Workers that are away only delay a task. One with a type takes this from there, and a subtask from its parent.
    const text = this.#text(id, fields.type ? undefined : "never", causeHere());
    return { id, hasGivenId: fields.id !== undefined, text, connection };
  }
}

export async function enqueueAll<Result>(outlet: Outlet, tasks: Prepared<Result>[]): Promise<Handle<Result>[]> {
  const checks = tasks.flatMap((task) => {
    if (!(task instanceof Prepared)) throw new TypeError("expected what `task.prepare(input)` gives");
    return task.check() ?? [];
  });
  if (checks.length) await Promise.all(checks);
  const ids = await outlet.store(tasks.map((task) => task.row()));
  return tasks.map((task, index) => task.handle(ids[index] as string));
}

/** A task that can be enqueued, whether it is defined here or in another program. */
export interface Enqueuer<Input, Result> {
  /** @internal */
  readonly template: Template;
  readonly name: string;
  /** Resolves once the task is stored. */
  enqueue(...given: Arguments<Input>): Promise<Handle<Result>>;
  /** Enqueues nothing yet. It is for `app.enqueueAll`, `ctx.call`, `ctx.gather`, `ctx.spawn` and `onSuccess`. */
  prepare(...given: Arguments<Input>): Prepared<Result>;
  /** The same task with other options. */
  using(options: EnqueueOptions): Enqueuer<Input, Result>;
  /** For a task that was enqueued earlier, by any process. */
  handle(id: string): Handle<Result>;
}

/** What `app.task` gives. Calling it calls the handler, in place. */
export interface Task<Input, Result, Returned = Result> extends Enqueuer<Input, Result> {
  (
    ...given: undefined extends Input ? [input?: Input, ctx?: Context] : [input: Input, ctx?: Context]
  ): Promise<Returned>;
}

/** What `app.batch` gives. `enqueue` takes one item. Calling it calls the handler, in place, with a list. */
export interface BatchTask<Item, Result, Returned> extends Enqueuer<Item, Result> {
  (items: Item[], ctx?: Context): Promise<Returned>;
}

/** One result for each item, in order, or nothing. An error in the list fails that item alone. */
// biome-ignore lint/suspicious/noConfusingVoidType: it is what a handler with no `return` gives
export type BatchResults<Result = unknown> = readonly (Result | Error)[] | void;

/** What `app.declare` gives. */
export interface Declared<Input, Result, Received = Input> extends Enqueuer<Input, Stored<Result>> {
  /** Gives it its handler, in the worker's module. */
  implement(handler: (input: Received, ctx: Context) => Result | Promise<Result>): Task<Input, Stored<Result>, Result>;
  /** For one that is declared with `batch`. */
  implementBatch<Returned extends BatchResults<Result>>(
    handler: (items: Received[], ctx: Context) => Returned | Promise<Returned>,
  ): BatchTask<Input, Stored<Result>, Returned>;
}

export function enqueuer(template: Template): Enqueuer<unknown, unknown> {
  const prepare = (input?: unknown, options?: EnqueueOptions) => new Prepared(withOptions(template, options), input);
  return {
    name: template.name,
    template,
    prepare,
    enqueue: async (input, options) =>
      (await enqueueAll(template.outlet, [prepare(input, options)]))[0] as Handle<unknown>,
    using: (options) => enqueuer(withOptions(template, options)),
    handle: (id) => new Handle(id, template.outlet),
  };
}
