/** Checks what a task is defined with, and adds it to its application. */
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Outlet } from "./client/outlet.js";
import { type ErrorClass, isClassList } from "./errors.js";
import { Event } from "./event.js";
import { only } from "./only.js";
import { running } from "./running.js";
import { anyOf, validate } from "./schema.js";
import type { Context } from "./tasks/context.js";
import { type Batch, type Fields, type Policy, toFields } from "./tasks/options.js";
import type { Definition, Registry } from "./tasks/registry.js";
import { type Enqueuer, enqueuer, newId } from "./tasks/task.js";
import { firstCall } from "./worker/context.js";
import { detached } from "./worker/detached.js";

const RESERVED = ["echo", "sleep", "fail", "_TIMER_", "_MESSAGE_", "_MAP_", "_PUBLISH_"];
const LARGEST_BATCH = 1_000;

export interface TaskOptions extends Policy {
  /** If it is given, only these errors and `Failure` are retried. */
  retryOn?: readonly ErrorClass[];
}

export type Events<Data, Sent = unknown> = Event<Data, Sent> | readonly Event<Data, Sent>[];
export type AllOptions = TaskOptions & { schema?: StandardSchemaV1; on?: Events<unknown>; batch?: Batch };

/** A task with all but its handler. */
export class Plan {
  readonly methods: Enqueuer<unknown, unknown>;
  readonly isBatch: boolean;
  readonly #registry: Registry;
  readonly #events: readonly Event[];
  readonly #fields: Fields;
  readonly #options: AllOptions;

  constructor(registry: Registry, outlet: Outlet, name: string, options: AllOptions) {
    const { schema, retryOn, cron, on = [], ...policy } = options;
    if (typeof name !== "string" || !name) throw new TypeError("a task's name comes first, and is text");
    if (RESERVED.includes(name)) throw new TypeError(`\`${name}\` is one of Baton's own methods; choose another name`);
    if (registry.tasks.has(name)) throw new TypeError(`there is already a task \`${name}\``);
    if (registry.declared.has(name)) throw new TypeError(`\`${name}\` is declared already; use its \`implement\``);
    if (schema && !schema["~standard"]) throw new TypeError(`${name}: \`schema\` must be a Standard Schema`);
    if (retryOn && !isClassList(retryOn)) throw new TypeError(`${name}: \`retryOn\` must be a list of error classes`);
    // It would otherwise subscribe to nothing, in silence.
    if ("on" in options && !options.on)
      throw new TypeError(`${name}: \`on\` is ${options.on}; is its import circular?`);
    this.#events = [on].flat();
    if (!this.#events.every((each) => each instanceof Event && each.onlyKey === undefined)) {
      throw new TypeError(`${name}: \`on\` takes what \`event("name")\` gives, with no key, or a list of them`);
    }
    const { size = 0 } = only(policy.batch, "size", "wait", "key");
    if (policy.batch && !(Number.isInteger(size) && size >= 1 && size <= LARGEST_BATCH)) {
      throw new TypeError(`${name}: a batch's \`size\` is a whole number from 1 to ${LARGEST_BATCH}`);
    }
    this.#registry = registry;
    this.#options = options;
    this.#fields = toFields({}, policy, true);
    this.isBatch = !!policy.batch;
    const fields = { app_name: registry.appName, ...this.#fields };
    this.methods = enqueuer({ name, outlet, schema: schema ?? anyOf(this.#events.map((each) => each.schema)), fields });
  }

  /** Gives the task, which can also be called in place. */
  implement(given: unknown): unknown {
    const [registry, { isBatch }, { name, schema }] = [this.#registry, this, this.methods.template];
    const [handler, { retryOn, cron }] = [given as Definition["handler"], this.#options];
    if (typeof handler !== "function") throw new TypeError(`${name}: expected its handler, a function, at the end`);
    if (registry.tasks.has(name)) throw new TypeError(`the task \`${name}\` has a handler already`);
    registry.tasks.set(name, { handler, schema, retryOn, isBatch });
    if (Object.keys(this.#fields).length) registry.defaults.set(name, this.#fields);
    if (cron) registry.schedules.set(name, cron);
    for (const event of new Set(this.#events.map((each) => each.name))) {
      registry.subscriptions.set(event, [...(registry.subscriptions.get(event) ?? []), { method: name }]);
    }
    const readOne = (input: unknown) => (schema ? validate(schema, input) : input);
    const read = (input: unknown) => (isBatch ? Promise.all((input as unknown[]).map(readOne)) : readOne(input));
    const inPlace = async (input: unknown = {}, ctx?: Context) =>
      handler(
        schema ? await read(input) : input,
        ctx ?? (running.getStore()?.context as Context | undefined) ?? detached(firstCall(name, newId(), {})),
      );
    return Object.defineProperties(inPlace, Object.getOwnPropertyDescriptors(this.methods));
  }
}
