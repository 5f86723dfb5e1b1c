/** An application: its tasks, and the manager that they go to. */
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Handle } from "./client/handle.js";
import { type BatonSettings, Outlet } from "./client/outlet.js";
import { type ErrorClass, isClassList } from "./errors.js";
import type { Stored } from "./json.js";
import { running } from "./running.js";
import { validate } from "./schema.js";
import type { Context } from "./tasks/context.js";
import { type Policy, toFields } from "./tasks/options.js";
import { type Definition, type Lifespan, type Middleware, Registry } from "./tasks/registry.js";
import { type Enqueuer, enqueueAll, enqueuer, newId, type Prepared, type Task } from "./tasks/task.js";
import { Test, type TestOptions } from "./testing/test.js";
import { firstCall } from "./worker/context.js";
import { detached } from "./worker/detached.js";
import { type Pipes, SERVE } from "./worker/pipes.js";
import { serve } from "./worker/server.js";

export interface TaskOptions extends Policy {
  /** If it is given, only these errors and `Failure` are retried. */
  retryOn?: readonly ErrorClass[];
}

type Handler<Input, Result> = (input: Input, ctx: Context) => Result;
type Defined<Input, Result> = Task<Input, Stored<Awaited<Result>>, Awaited<Result>>;

const RESERVED = ["echo", "sleep", "fail", "_TIMER_", "_MESSAGE_", "_MAP_"];

/** Export one as `app`, and start its workers with `baton dev FILE` or `baton worker FILE`. */
export class Baton {
  readonly #outlet: Outlet;
  readonly #registry: Registry;

  constructor(
    readonly name: string,
    settings: BatonSettings = {},
  ) {
    if (typeof name !== "string" || !/^[\w-]{1,255}$/.test(name)) {
      throw new TypeError(`an application's name has only letters, digits, \`_\` and \`-\`, which "${name}" does not`);
    }
    this.#outlet = new Outlet(settings);
    this.#registry = new Registry(name);
    Object.defineProperty(this, SERVE, { value: (pipes: Pipes) => serve(this.#registry, pipes) });
  }

  /**
   * Defines a task. The options hold for every enqueue of it, unless that gives others. `schema` is any Standard Schema,
   * such as Zod's. With `cron`, the task also runs on that schedule.
   */
  task<Schema extends StandardSchemaV1, Result>(
    name: string,
    options: TaskOptions & { schema: Schema },
    handler: Handler<StandardSchemaV1.InferOutput<Schema>, Result>,
  ): Defined<StandardSchemaV1.InferInput<Schema>, Result>;
  task<Input, Result>(name: string, options: TaskOptions, handler: Handler<Input, Result>): Defined<Input, Result>;
  task<Input, Result>(name: string, handler: Handler<Input, Result>): Defined<Input, Result>;
  task(name: string, ...rest: unknown[]): unknown {
    const handler = rest.pop() as Definition["handler"];
    const { schema, retryOn, cron, ...policy } = (rest[0] ?? {}) as TaskOptions & { schema?: StandardSchemaV1 };
    if (typeof name !== "string" || !name || typeof handler !== "function") {
      throw new TypeError("expected app.task(name, handler) or app.task(name, options, handler)");
    }
    if (RESERVED.includes(name)) throw new TypeError(`\`${name}\` is one of Baton's own methods; choose another name`);
    if (this.#registry.tasks.has(name)) throw new TypeError(`there is already a task \`${name}\``);
    if (schema && !schema["~standard"]) throw new TypeError(`${name}: \`schema\` must be a Standard Schema`);
    if (retryOn && !isClassList(retryOn)) {
      throw new TypeError(`${name}: \`retryOn\` must be a list of error classes`);
    }
    const fields = toFields({}, policy, true);
    this.#registry.tasks.set(name, { handler, schema, retryOn });
    if (Object.keys(fields).length) this.#registry.defaults.set(name, fields);
    if (cron) this.#registry.schedules.set(name, cron);

    const inPlace = async (input: unknown = {}, ctx?: Context) =>
      handler(
        schema ? await validate(schema, input) : input,
        ctx ?? (running.getStore()?.context as Context | undefined) ?? detached(firstCall(name, newId(), {})),
      );
    const methods = enqueuer({ name, outlet: this.#outlet, schema, fields: { app_name: this.name, ...fields } });
    return Object.defineProperties(inPlace, Object.getOwnPropertyDescriptors(methods));
  }

  /** A task that another program defines, in any language. A Python task takes an object, by parameter name. */
  remote<Input = unknown, Result = unknown>(name: string, options: { appName?: string } = {}): Enqueuer<Input, Result> {
    const fields = toFields({ app_name: this.name }, options);
    return enqueuer({ name, outlet: this.#outlet, schema: undefined, isRemote: true, fields }) as Enqueuer<
      Input,
      Result
    >;
  }

  /** Far quicker than one at a time. Up to 10,000 tasks are stored all or none; more go in several such parts. */
  async enqueueAll<Result>(tasks: Iterable<Prepared<Result>>): Promise<Handle<Result>[]> {
    return enqueueAll(this.#outlet, [...tasks]);
  }

  /** Runs as each worker process starts. If it returns a function, that runs as the process ends. */
  lifespan(setUp: Lifespan): void {
    this.#registry.lifespans.push(setUp);
  }

  /** Wraps each call. It must call `next` and return what that gives. */
  middleware(wrap: Middleware): void {
    this.#registry.middleware.push(wrap);
  }

  /** Until the test is closed, keeps what is enqueued in `test.enqueued`, and runs it on `test.run()`, with no server. */
  testing(options: TestOptions = {}): Test {
    const outer = this.#outlet.test;
    const test = new Test(this.#registry, options, () => {
      this.#outlet.test = outer;
    });
    this.#outlet.test = test;
    return test;
  }
}
