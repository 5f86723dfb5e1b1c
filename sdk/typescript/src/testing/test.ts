/** Runs an application's tasks in a test, with no server. `app.testing()` gives a `Test`. */
/// <reference lib="esnext.disposable" preserve="true" />
import type { StreamEntry } from "../browser.js";
import type { Action, Page } from "../client/backend.js";
import type { Duration } from "../durations.js";
import { Refused, TimeoutError } from "../errors.js";
import { parse, stringify } from "../json.js";
import { only } from "../only.js";
import { running } from "../running.js";
import type { Context } from "../tasks/context.js";
import type { Definition, Registry } from "../tasks/registry.js";
import type { Enqueuer } from "../tasks/task.js";
import type { StepView, TaskView } from "../views.js";
import { Clock, millisOf } from "./clock.js";
import { copy } from "./execution.js";
import type { Enqueued } from "./job.js";
import { Jobs } from "./jobs.js";
import { workOf } from "./options.js";
import { pageOf } from "./pages.js";
import { Scheduler } from "./scheduler.js";
import { scheduleView, serveSchedule } from "./schedules.js";
import { viewOf } from "./view.js";
import type { Published } from "./waits.js";

export interface TestOptions {
  /** With "manual", time moves only by `advance`, for sleeps, delays, retries and schedules too. */
  clock?: "auto" | "manual";
}

export class Test {
  /** In order, with those that handlers enqueued. A schedule is here from its first run. */
  readonly enqueued: Enqueued[] = [];
  /** Sends tasks to the manager again. `using test = app.testing()` calls it by itself. */
  readonly close: () => void;
  readonly #registry: Registry;
  readonly #clock: Clock;
  readonly #jobs: Jobs;
  readonly #scheduler: Scheduler;
  /** Of the messages that have been sent, each with its task's id. */
  readonly #keys = new Set<string>();
  #run: Promise<void> | undefined;

  /** @internal */
  constructor(registry: Registry, options: TestOptions, close: () => void) {
    const { clock = "auto" } = only(options, "clock");
    if (clock !== "auto" && clock !== "manual") throw new TypeError('`clock` must be "auto" or "manual"');
    this.#registry = registry;
    this.#clock = new Clock(clock === "manual");
    this.#jobs = new Jobs(registry, this.#clock, this.enqueued);
    this.#scheduler = new Scheduler(registry, this.#jobs, this.#clock);
    this.close = () => {
      for (const execution of this.#jobs.executions.values()) if (!execution.activity) execution.suspend();
      close();
    };
    this.#addSchedules();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  get failed(): Enqueued[] {
    return this.enqueued.filter((task) => task.status === "FAILED");
  }

  /** The events, in order. */
  get published(): Published[] {
    return copy(this.#jobs.events) as Published[];
  }

  /**
   * Runs `handler` in place of a task's own: one that is only declared, is remote, or is not wanted here. For a batch it is
   * given one item.
   */
  stub<Input, Result>(
    task: Enqueuer<Input, Result>,
    handler: NoInfer<
      (input: Input, ctx: Context) => Result | Promise<Result> | (null extends Result ? void | Promise<void> : never)
    >,
  ): void {
    if (!task?.template || typeof handler !== "function") {
      throw new TypeError("expected a task, and the function that stands in for its handler");
    }
    const { fields, name, schema } = task.template;
    this.#scheduler.calls.stub(fields.app_name, name, { handler, schema, retryOn: undefined } as Definition);
  }

  /**
   * Runs this application's tasks until none is left, in the order in which they fall due, with their retries. It does
   * not throw if one fails: look at `failed`, or ask its handle for the result. Sleeps end at once unless the clock is manual,
   * but a task that waits for a message stays `WAITING` until it is sent one, or until `advance` lets its timeout pass.
   */
  run(): Promise<void> {
    // A handler that waits for another task is inside the run already.
    if (this.#run && running.getStore()?.isOpen) return this.#scheduler.runAll();
    const runAll = () => {
      this.#addSchedules();
      return this.#scheduler.runAll();
    };
    this.#run ??= this.#registry.alive(runAll).finally(() => (this.#run = undefined));
    return this.#run;
  }

  /** Like `run`, but it lets so much time pass: for timeouts and timers in a race, and on a manual clock for everything. */
  async advance(duration: Duration): Promise<void> {
    this.#scheduler.advanceTo += millisOf(duration);
    // A run that is under way may have decided to end.
    do await this.run();
    while (this.#clock.advanced < this.#scheduler.advanceTo);
  }

  /** Also those that have been defined since the test began. */
  #addSchedules(): void {
    const { appName, schedules, defaults } = this.#registry;
    for (const [method, cron] of this.#clock.isManual ? schedules : []) {
      const id = `cron:${appName}:${method}`;
      const task = { ...defaults.get(method), delay: null, id, app_name: appName, cron, commands: [{ method }] };
      if (!this.#jobs.has(id)) this.#jobs.add(copy(task), undefined, false);
    }
  }

  /** @internal */
  async submit(texts: string[]): Promise<string[]> {
    const tasks = texts.map((text) => parse(text));
    // A list with a bad task in it is refused as a whole.
    if (tasks.length > 1) for (const task of tasks) workOf(task);
    return tasks.map((task) => this.#jobs.add(task).task.id);
  }

  /** @internal */
  async get(id: string, wait: number): Promise<TaskView> {
    const job = this.#jobs.find(id);
    if (wait && !job.isDone) await this.run();
    if (wait && !job.isDone) {
      throw new TimeoutError(`task ${id} is still ${job.task.status}, and this test has nothing more to run`);
    }
    return viewOf(job, this.#clock, this.#jobs.holders().get(job.task.options.order_key));
  }

  /** @internal A task that still waits has no `end`. */
  async *stream(id: string, after: number | string): AsyncGenerator<StreamEntry> {
    const job = this.#jobs.find(id);
    if (!/^\d+$/.test(String(after)))
      throw new Refused(422, "after: is not the id of an entry, which is a whole number");
    if (!job.isDone) await this.run();
    const entries = job.output.after(Number(after));
    const own = { id: entries.at(-1)?.id ?? Number(after), source: null };
    if (job.progress) entries.push({ ...own, kind: "progress", value: job.progress });
    if (job.isDone) entries.push({ ...own, kind: "end", value: { status: job.task.status } });
    yield* copy(entries) as StreamEntry[];
  }

  /** @internal */
  async state(id: string): Promise<unknown> {
    return copy(this.#jobs.find(id).output.state);
  }

  /** @internal */
  async token(id: string): Promise<string> {
    return `test-token-for-${this.#jobs.find(id).task.id}`;
  }

  /** @internal */
  async act(id: string, action: Action): Promise<void> {
    this.#jobs.act(this.#jobs.find(id), action);
  }

  /** @internal */
  async page(what: string, query: Record<string, string>): Promise<Page> {
    this.#addSchedules();
    const [{ all }, holders, clock] = [this.#jobs, this.#jobs.holders(), this.#clock];
    const found =
      what === "tasks"
        ? all.reverse().map((job) => viewOf(job, clock, holders.get(job.task.options.order_key)))
        : all.filter((job) => job.schedule).map((job) => scheduleView(job, clock));
    return pageOf(what, found, query, clock);
  }

  /** @internal */
  async publish(event: string): Promise<void> {
    this.#jobs.publish(parse(event) as Published);
    // A call that is at rest goes on in the next run.
    for (const execution of this.#jobs.executions.values()) if (execution.activity) execution.offer();
  }

  /** @internal */
  async schedule(method: string, id: string, action: string, body: string | undefined): Promise<unknown> {
    this.#addSchedules();
    return serveSchedule(this.#jobs, this.#clock, method, id, action, body);
  }

  /** @internal */
  async cancel(id: string): Promise<boolean> {
    return this.#jobs.cancel(this.#jobs.find(id));
  }

  /** @internal */
  async send(id: string, name: string, message: string, key: string): Promise<void> {
    const [job, known] = [this.#jobs.find(id), stringify([id, key])];
    if (this.#keys.has(known)) return;
    if (job.isDone || job.cleanupEnds) {
      throw new Refused(409, `task ${id} is ${job.task.status}, and takes no more messages`);
    }
    job.waits.deliver(name, parse(message));
    this.#keys.add(known);
    // A call that is at rest goes on in the next run.
    const execution = this.#jobs.executions.get(job);
    if (execution?.activity) execution.offer();
  }

  /** @internal */
  async steps(id: string): Promise<StepView[]> {
    return copy(this.#jobs.find(id).steps) as StepView[];
  }

  /** @internal */
  async logs(): Promise<never> {
    throw new Refused(404, "a test keeps no logs; what its handlers log goes to the test runner");
  }
}
