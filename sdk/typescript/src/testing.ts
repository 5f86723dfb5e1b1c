/** Runs an application's tasks in a test, with no server. `app.testing()` gives a `Test`. */
/// <reference lib="esnext.disposable" preserve="true" />
import type { TaskView } from "./backend.js";
import { type CallFields, running } from "./context.js";
import { Refused, TimeoutError } from "./errors.js";
import { parse, stringify } from "./json.js";
import type { Registry } from "./registry.js";
import { newId } from "./task.js";
import { Call } from "./worker/call.js";

/** A task that enqueues itself again would keep a test going for ever, since no delay is waited for. */
const MOST_CALLS = 100_000;
const UNITS: Record<string, number> = { ms: 0.001, s: 1, m: 60, h: 3_600, d: 86_400, w: 604_800 };

interface Fields {
  app_name?: string;
  enabled?: boolean;
  priority?: number;
  delay?: number | string;
  next_run?: number | string;
  max_retries?: number;
  retry_delay?: number | string;
  unique_key?: string;
  depends_on?: string[];
  traceparent?: string;
  [field: string]: unknown;
}

/** One task of a test. `params` and `result` are JSON values, as they would be stored. */
export interface Enqueued {
  readonly id: string;
  readonly name: string;
  readonly params: unknown;
  /** All its other fields, as the HTTP API names them: `delay`, `max_retries` and so on. */
  readonly options: Fields;
  status: string;
  result: unknown;
  error: TaskView["error"];
  retries: number;
}

/** The fields of a call that no executor has sent. */
export function firstCall(method: string, id: string, params: unknown): CallFields {
  return { method, params, task_id: id, job_id: id, idempotency_key: `${id}-0`, stage: 0, attempt: 1, action: "run" };
}

const isDone = (task: Enqueued) => ["FINISHED", "FAILED", "CANCELLED"].includes(task.status);
const isFinished = (task: Enqueued) => task.status === "FINISHED";
const copy = (value: unknown) => parse(stringify(value));

export class Test {
  /** In order, with those that handlers enqueued. */
  readonly enqueued: Enqueued[] = [];
  /** Sends tasks to the manager again. `using test = app.testing()` calls it by itself. */
  readonly close: () => void;
  readonly #registry: Registry;
  readonly #byId = new Map<string, Enqueued>();
  /** Those that are not done. */
  readonly #open = new Map<Enqueued, { due: number; subtasks: Enqueued[] }>();
  #now = 0;
  #run: Promise<void> | undefined;

  /** @internal */
  constructor(registry: Registry, close: () => void) {
    this.#registry = registry;
    this.close = close;
  }

  [Symbol.dispose](): void {
    this.close();
  }

  get failed(): Enqueued[] {
    return this.enqueued.filter((task) => task.status === "FAILED");
  }

  /**
   * Runs this application's tasks until none is left, in the order in which they fall due, with their retries. It does
   * not throw if one fails: look at `failed`, or ask its handle for the result.
   */
  run(): Promise<void> {
    // A handler that waits for another task is inside the run already.
    if (this.#run && running.getStore()?.isOpen) return this.#runAll();
    this.#run ??= this.#registry.alive(() => this.#runAll()).finally(() => (this.#run = undefined));
    return this.#run;
  }

  async #runAll(): Promise<void> {
    for (let calls = 0; calls < MOST_CALLS; calls++) {
      this.#settleWaits();
      const ready = [...this.#open].filter(([task]) => this.#canRun(task));
      const [first] = ready.sort(
        ([a, x], [b, y]) => x.due - y.due || (b.options.priority ?? 0) - (a.options.priority ?? 0),
      );
      if (!first) return;
      this.#now = Math.max(this.#now, first[1].due);
      await this.#try(...first);
    }
    throw new Error(`tasks are still being enqueued after ${MOST_CALLS} calls`);
  }

  #dependencies(task: Enqueued): Enqueued[] {
    return (task.options.depends_on ?? []).map((id) => this.#find(id));
  }

  #canRun(task: Enqueued): boolean {
    const { app_name = this.#registry.appName, enabled = true } = task.options;
    return (
      task.status === "IDLE" &&
      app_name === this.#registry.appName &&
      enabled &&
      this.#dependencies(task).every(isFinished)
    );
  }

  async #try(task: Enqueued, state: { due: number; subtasks: Enqueued[] }): Promise<void> {
    const { retries, options } = task;
    const last_try = retries >= (options.max_retries ?? 0);
    const call = { ...firstCall(task.name, task.id, copy(task.params)), attempt: retries + 1, retries, last_try };
    const spawned: unknown[] = [];
    task.status = "EXECUTED";
    const outcome = await new Call(this.#registry, { ...call, traceparent: options.traceparent }, (what, said) => {
      if (what === "spawn") spawned.push(copy(said.task));
    }).run();
    if (isDone(task)) return;
    if (typeof outcome === "string") {
      Object.assign(task, { status: "WAITING", result: parse(outcome), error: null });
      state.subtasks = spawned.map((fields) => this.#add(fields));
    } else if (last_try || outcome.data.permanent) {
      this.#end(task, "FAILED", { type: outcome.data.type, message: outcome.message, details: outcome.data.details });
    } else {
      Object.assign(task, { status: "IDLE", retries: retries + 1 });
      state.due =
        this.#now + seconds(outcome.data.retry_after ?? seconds(options.retry_delay ?? 1) * 2 ** Math.min(retries, 10));
    }
  }

  /** Ends the tasks whose subtasks or dependencies have decided their fate. */
  #settleWaits(): void {
    for (let count = -1; count !== this.#open.size; ) {
      count = this.#open.size;
      for (const [task, { subtasks }] of this.#open) {
        if (this.#dependencies(task).some((each) => isDone(each) && !isFinished(each))) {
          this.#end(task, "CANCELLED", {
            type: "dependency_failed",
            message: "one of its dependencies did not finish",
          });
        } else if (task.status === "WAITING" && subtasks.every(isDone)) {
          if (subtasks.every(isFinished)) this.#end(task, "FINISHED", null);
          else this.#end(task, "FAILED", { type: "subtask_failed", message: "one of its subtasks did not finish" });
        }
      }
    }
  }

  #end(task: Enqueued, status: string, error: Enqueued["error"]): void {
    Object.assign(task, { status, error });
    this.#open.delete(task);
    const callback = task.options[status === "FINISHED" ? "on_success" : "on_failure"];
    if (callback) this.#add(callback);
  }

  #add(given: unknown): Enqueued {
    const {
      id = newId(),
      commands,
      ...options
    } = given as Fields & { id?: string; commands: { method: string; params?: unknown }[] };
    const [stage, later] = commands;
    if (!stage || later) throw new Refused(422, "commands: a test runs only tasks of one stage");
    const { method: name, params = {} } = stage;
    const twin = this.#byId.get(id);
    if (twin && stringify([twin.name, twin.params]) !== stringify([name, params])) {
      throw new Refused(409, `id: a different task already has the id \`${id}\``);
    }
    const holder =
      twin ??
      (options.unique_key && [...this.#open.keys()].find((each) => each.options.unique_key === options.unique_key));
    if (holder) return holder;
    const task: Enqueued = { id, name, params, options, status: "IDLE", result: null, error: null, retries: 0 };
    this.#dependencies(task);
    const at = typeof options.next_run === "string" ? Date.parse(options.next_run) / 1000 : (options.next_run ?? 0);
    this.#open.set(task, {
      due: this.#now + seconds(options.delay ?? 0) + Math.max(at - Date.now() / 1000, 0),
      subtasks: [],
    });
    this.#byId.set(id, task);
    this.enqueued.push(task);
    return task;
  }

  #find(id: string): Enqueued {
    const task = this.#byId.get(id);
    if (!task) throw new Refused(404, `there is no task with the id \`${id}\``);
    return task;
  }

  /** @internal */
  async submit(tasks: string[]): Promise<string[]> {
    return tasks.map((task) => this.#add(parse(task)).id);
  }

  /** @internal */
  async get(id: string, wait: number): Promise<TaskView> {
    const task = this.#find(id);
    if (wait && !isDone(task)) await this.run();
    if (wait && !isDone(task))
      throw new TimeoutError(`task ${id} is still ${task.status}, and this test has nothing more to run`);
    const { status, error, retries } = task;
    return {
      ...task.options,
      id,
      status,
      error,
      retries,
      done: isDone(task),
      result: isFinished(task) ? [copy(task.result)] : [],
    };
  }

  /** @internal */
  async cancel(id: string): Promise<boolean> {
    const task = this.#find(id);
    const state = this.#open.get(task);
    if (!state) return false;
    this.#end(task, "CANCELLED", { type: "cancelled", message: "cancelled by a user" });
    for (const subtask of state.subtasks) await this.cancel(subtask.id);
    return true;
  }
}

/** Only for putting tasks in order, so a unit is known by its first letters. */
function seconds(duration: number | string): number {
  const parts = [...String(duration).matchAll(/([\d.]+)\s*(ms|[smhdw]|)/g)];
  if (!parts.length) throw new Refused(422, `\`${duration}\` is not a duration`);
  return parts.reduce((sum, [, count, unit = ""]) => sum + Number(count) * (UNITS[unit] ?? 1), 0);
}
