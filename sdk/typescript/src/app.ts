/** An application: its tasks, and the manager that they go to. */
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Handle } from "./client/handle.js";
import { type BatonSettings, Outlet } from "./client/outlet.js";
import { type AllOptions, type Events, Plan, type TaskOptions } from "./define.js";
import type { Event } from "./event.js";
import type { Stored } from "./json.js";
import type { Context } from "./tasks/context.js";
import { type Batch, toFields } from "./tasks/options.js";
import { FILTERS, type Filters, listed, queryOf } from "./tasks/pages.js";
import { type PublishOptions, publish } from "./tasks/publish.js";
import { type Lifespan, type Middleware, Registry } from "./tasks/registry.js";
import { Schedules } from "./tasks/schedules.js";
import {
  type BatchResults,
  type BatchTask,
  type Declared,
  type Enqueuer,
  enqueueAll,
  enqueuer,
  type Prepared,
  type Task,
} from "./tasks/task.js";
import { Test, type TestOptions } from "./testing/test.js";
import type { FailedTask, TaskView } from "./views.js";
import { type Pipes, SERVE } from "./worker/pipes.js";
import { serve } from "./worker/server.js";

type Handler<Input, Result> = (input: Input, ctx: Context) => Result;
type Defined<Input, Result> = Task<Input, Stored<Awaited<Result>>, Awaited<Result>>;
type ResultOfItem<Returned> = Returned extends readonly (infer Each)[] ? Stored<Exclude<Each, Error>> : null;
type Batched<Item, Returned> = BatchTask<Item, ResultOfItem<Returned>, Returned>;
type Publishing<Sent> = undefined extends Sent
  ? [data?: Sent, options?: PublishOptions]
  : [data: Sent, options?: PublishOptions];

/** Export one as `app`, and start its workers with `baton dev FILE` or `baton worker FILE`. */
export class Baton {
  readonly schedules: Schedules;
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
    this.schedules = new Schedules(this.#outlet);
    this.#registry = new Registry(name);
    Object.defineProperty(this, SERVE, { value: (pipes: Pipes) => serve(this.#registry, pipes) });
  }

  /**
   * Defines a task. The options hold for every enqueue of it, unless that gives others. `schema` is any Standard Schema,
   * such as Zod's. With `cron`, the task also runs on that schedule, and with `on`, once for each such event.
   */
  task<Schema extends StandardSchemaV1, Result>(
    name: string,
    options: TaskOptions & { schema: Schema; on?: Events<unknown, StandardSchemaV1.InferInput<Schema>> },
    handler: Handler<StandardSchemaV1.InferOutput<Schema>, Result>,
  ): Defined<StandardSchemaV1.InferInput<Schema>, Result>;
  task<Data, Sent, Result>(
    name: string,
    options: TaskOptions & { on: Events<Data, Sent> },
    handler: Handler<NoInfer<Data>, Result>,
  ): Defined<Sent, Result>;
  task<Input, Result>(name: string, options: TaskOptions, handler: Handler<Input, Result>): Defined<Input, Result>;
  task<Input, Result>(name: string, handler: Handler<Input, Result>): Defined<Input, Result>;
  task(name: string, ...rest: unknown[]): unknown {
    const [handler, options = {}] = [rest.pop(), rest[0] ?? undefined] as [unknown, AllOptions?];
    if (typeof name !== "string" || !name || typeof handler !== "function") {
      throw new TypeError("expected app.task(name, handler) or app.task(name, options, handler)");
    }
    if (options.batch) throw new TypeError(`${name}: a task that takes batches is defined with \`app.batch\``);
    return this.#plan(name, options).implement(handler);
  }

  /**
   * Defines a task whose handler takes a list: when `size` items are due, or one has been for `wait`. It gives one result
   * for each item, in order, or nothing. An error in that list fails that item alone. A `schema` is that of one item.
   */
  batch<Schema extends StandardSchemaV1, Returned extends BatchResults>(
    name: string,
    options: TaskOptions & Batch & { schema: Schema; on?: Events<unknown, StandardSchemaV1.InferInput<Schema>> },
    handler: Handler<StandardSchemaV1.InferOutput<Schema>[], Returned | Promise<Returned>>,
  ): Batched<StandardSchemaV1.InferInput<Schema>, Returned>;
  batch<Data, Sent, Returned extends BatchResults>(
    name: string,
    options: TaskOptions & Batch & { on: Events<Data, Sent> },
    handler: Handler<NoInfer<Data>[], Returned | Promise<Returned>>,
  ): Batched<Sent, Returned>;
  batch<Item, Returned extends BatchResults>(
    name: string,
    options: TaskOptions & Batch,
    handler: Handler<Item[], Returned | Promise<Returned>>,
  ): Batched<Item, Returned>;
  batch(name: string, options: AllOptions & Batch, handler: unknown): unknown {
    const { size, wait, key, ...rest } = options;
    return this.#plan(name, { ...rest, batch: { size, wait, key } }).implement(handler);
  }

  /** Runs the handler, as a task, once for each task of this application that has failed for good. */
  onFailure<Result>(handler: Handler<FailedTask, Result>): Defined<FailedTask, Result>;
  onFailure<Result>(name: string, handler: Handler<FailedTask, Result>): Defined<FailedTask, Result>;
  onFailure<Result>(
    name: string,
    options: TaskOptions,
    handler: Handler<FailedTask, Result>,
  ): Defined<FailedTask, Result>;
  onFailure(...given: unknown[]): unknown {
    const handler = given.pop() as Handler<unknown, unknown>;
    const [name = "onFailure", options = {}] = given as [string?, TaskOptions?];
    const task = this.task(name, options, handler);
    this.#registry.onFailure.push({ method: name });
    return task;
  }

  /** Defines a task with no handler, so that a web server need not import that. `task.implement` adds it. */
  declare<Input = unknown, Result = unknown, Received = Input>(
    name: string,
    options: TaskOptions & {
      schema?: StandardSchemaV1<Input, Received>;
      on?: Events<Received, Input>;
      batch?: Batch;
    } = {},
  ): Declared<Input, Result, Received> {
    const plan = this.#plan(name, options);
    this.#registry.declared.add(name);
    const implementing = (isBatch: boolean) => (handler: unknown) => {
      if (isBatch === plan.isBatch) return plan.implement(handler);
      const advice = isBatch ? "no `batch`, so use `implement`" : "`batch`, so use `implementBatch`";
      throw new TypeError(`\`${name}\` is declared with ${advice}`);
    };
    return { ...plan.methods, implement: implementing(false), implementBatch: implementing(true) } as never;
  }

  #plan(name: string, options: AllOptions): Plan {
    return new Plan(this.#registry, this.#outlet, name, options);
  }

  /** Starts each task that subscribes to the event, and ends the waits for it. It gives the event's id. */
  publish<Sent>(event: Event<unknown, Sent>, ...given: Publishing<Sent>): Promise<string>;
  publish(event: Event, data?: unknown, options?: PublishOptions): Promise<string> {
    return publish(this.#outlet, this.name, event, data, options);
  }

  /** The tasks of any application that fit every filter, newest first. It reads them a page at a time. */
  list({ limit, ...filters }: Filters & { limit?: number } = {}): AsyncGenerator<TaskView> {
    return listed(this.#outlet.backend, "tasks", queryOf(filters, FILTERS), limit);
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
