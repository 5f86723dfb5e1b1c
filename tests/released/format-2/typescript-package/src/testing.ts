/** Runs an application's tasks in a test, with no server. `app.testing()` gives a `Test`. */
/// <reference lib="esnext.disposable" preserve="true" />
import type { RecordedError, StepView, TaskView } from "./backend.js";
import { type CallFields, running } from "./context.js";
import { Refused, TimeoutError } from "./errors.js";
import { parse, stringify } from "./json.js";
import type { Duration } from "./options.js";
import type { Registry } from "./registry.js";
import { newId } from "./task.js";
import { checkDebounce, type Fields, quietAt, seconds, secondsToExpiry, secondsUntil } from "./test-options.js";
import { Call, type Outcome } from "./worker/call.js";

/** A task that enqueues itself again would keep a test going for ever, since no delay is waited for. */
const MOST_CALLS = 100_000;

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
  /** The result of each recorded step and wait, by name. `handle.steps()` has errors too. */
  readonly steps: Record<string, unknown>;
  /** The wait that it is in, in words. */
  waitingFor: string | undefined;
}

/** The worker protocol's `wait`. */
interface Wait {
  name: string;
  sleep?: number | string;
  message?: string;
  timeout?: number | string;
  task?: unknown;
  tasks?: unknown[];
  concurrency?: number;
}

/** What is kept for a task until it is done. */
interface State {
  created: number;
  due: number;
  expiry: number;
  attempts: number;
  subtasks: Enqueued[];
  unread: { name: string; message: unknown }[];
  wait?: Wait;
  /** When the wait times out. */
  deadline?: number;
}

/** The fields of a call that no executor has sent. */
export function firstCall(method: string, id: string, params: unknown): CallFields {
  return { method, params, task_id: id, job_id: id, idempotency_key: `${id}-0`, stage: 0, attempt: 1, action: "run" };
}

const isDone = (task: Enqueued) => ["FINISHED", "FAILED", "CANCELLED"].includes(task.status);
const isFinished = (task: Enqueued) => task.status === "FINISHED";
const isLastTry = (task: Enqueued) => task.retries >= (task.options.max_retries ?? 0);
const startsOver = (task: Enqueued) => task.options.restart_policy === "FIRST";
const copy = (value: unknown) => parse(stringify(value));

export class Test {
  /** In order, with those that handlers enqueued. */
  readonly enqueued: Enqueued[] = [];
  /** Sends tasks to the manager again. `using test = app.testing()` calls it by itself. */
  readonly close: () => void;
  readonly #registry: Registry;
  readonly #byId = new Map<string, Enqueued>();
  /** Those that are not done. */
  readonly #open = new Map<Enqueued, State>();
  /** Of the messages that have been sent, each with its task's id. */
  readonly #keys = new Set<string>();
  /** The name and params that each was enqueued with, which `debounce` may have replaced since. */
  readonly #firstWork = new Map<Enqueued, string>();
  readonly #steps = new Map<Enqueued, StepView[]>();
  #now = 0;
  /** Timeouts have a clock of their own, so that another task's delay does not take away the chance to send. */
  #advanced = 0;
  #advanceTo = 0;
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
   * not throw if one fails: look at `failed`, or ask its handle for the result. Sleeps end at once, but a task
   * that waits for a message stays `WAITING` until it is sent one, or until `advance` lets its timeout pass.
   */
  run(): Promise<void> {
    // A handler that waits for another task is inside the run already.
    if (this.#run && running.getStore()?.isOpen) return this.#runAll();
    this.#run ??= this.#registry.alive(() => this.#runAll()).finally(() => (this.#run = undefined));
    return this.#run;
  }

  /** Like `run`, but it lets so much time pass for the tasks that wait for a message with a timeout. */
  async advance(duration: Duration): Promise<void> {
    this.#advanceTo += seconds(duration);
    await this.run();
  }

  async #runAll(): Promise<void> {
    for (let calls = 0; calls < MOST_CALLS; calls++) {
      this.#settleWaits();
      const ready = [...this.#open].filter(([task]) => this.#canRun(task));
      const [first] = ready.sort(
        ([a, x], [b, y]) => x.due - y.due || (b.options.priority ?? 0) - (a.options.priority ?? 0),
      );
      if (first) {
        this.#now = Math.max(this.#now, first[1].due);
        await this.#try(...first);
      } else if (this.#advanced < this.#advanceTo) {
        const deadlines = [...this.#open.values()].map((state) => state.deadline ?? Infinity);
        this.#advanced = deadlines.reduce((a, b) => Math.min(a, b), this.#advanceTo);
      } else {
        return;
      }
    }
    throw new Error(`tasks are still being enqueued after ${MOST_CALLS} calls`);
  }

  #dependencies(task: Enqueued): Enqueued[] {
    return (task.options.depends_on ?? []).map((id) => this.#find(id));
  }

  #canRun(task: Enqueued): boolean {
    const { app_name = this.#registry.appName, enabled = true } = task.options;
    if (this.#open.get(task)?.wait?.sleep !== undefined) return true;
    return (
      task.status === "IDLE" &&
      app_name === this.#registry.appName &&
      enabled &&
      this.#dependencies(task).every(isFinished)
    );
  }

  async #try(task: Enqueued, state: State): Promise<void> {
    if (!state.attempts && this.#now >= state.expiry) {
      return this.#end(task, "CANCELLED", { type: "expired", message: "it had not begun when it expired" });
    }
    if (state.wait) this.#resume(task, state, null);
    const spawned: unknown[] = [];
    task.status = "EXECUTED";
    const outcome = await this.#call(task, ++state.attempts, spawned);
    const { retries, options } = task;
    if (isDone(task)) return;
    if (typeof outcome === "string") {
      try {
        state.subtasks = spawned.map((fields) => this.#add(fields, true));
      } catch (error) {
        return this.#end(task, "FAILED", { type: "invalid_task", message: `subtask: ${(error as Error).message}` });
      }
      Object.assign(task, { status: "WAITING", result: parse(outcome), error: null });
    } else if ("wait" in outcome) {
      this.#suspend(task, state, parse(outcome.wait as string) as Wait);
    } else if (isLastTry(task) || outcome.data.permanent) {
      this.#end(task, "FAILED", { type: outcome.data.type, message: outcome.message, details: outcome.data.details });
    } else {
      Object.assign(task, { status: "IDLE", retries: retries + 1 });
      if (startsOver(task)) this.#stepsOf(task).length = 0;
      state.due =
        this.#now + seconds(outcome.data.retry_after ?? seconds(options.retry_delay ?? 1) * 2 ** Math.min(retries, 10));
    }
  }

  #call(task: Enqueued, attempt: number, spawned: unknown[]): Promise<Outcome> {
    const fields = {
      ...firstCall(task.name, task.id, copy(task.params)),
      attempt,
      retries: task.retries,
      last_try: isLastTry(task),
      traceparent: task.options.traceparent,
      steps: copy(this.#stepsOf(task)) as StepView[],
    };
    const call: Call = new Call(
      this.#registry,
      fields,
      (what, said) => {
        if (what === "spawn") spawned.push(copy(said.task));
      },
      (name, result, duration) => {
        if (isDone(task)) return call.cancel();
        this.#record(task, name, parse(result), null, duration);
        call.recorded({ name, retries: task.retries, last_try: isLastTry(task) });
      },
    );
    return call.run();
  }

  #suspend(task: Enqueued, state: State, wait: Wait): void {
    Object.assign(task, { status: "WAITING", waitingFor: inWords(wait) });
    Object.assign(state, { wait, subtasks: [] });
    try {
      state.due = this.#now + seconds(wait.sleep ?? 0);
      if (wait.timeout !== undefined) state.deadline = this.#advanced + seconds(wait.timeout);
    } catch (error) {
      this.#refuseWait(task, wait, error);
    }
  }

  #refuseWait(task: Enqueued, { name }: Wait, error: unknown): void {
    const message = `the wait \`${name}\` is not valid: ${(error as Error).message}`;
    this.#end(task, "FAILED", { type: "invalid_step", message });
  }

  /** Ends the wait if its message is there, or else if its time is up. */
  #receive(task: Enqueued, state: State, { message }: Wait): void {
    const index = state.unread.findIndex(({ name }) => name === message);
    if (index >= 0) this.#resume(task, state, state.unread.splice(index, 1)[0]?.message);
    else if ((state.deadline ?? Infinity) <= this.#advanced) {
      this.#resume(task, state, null, { type: "timeout", message: `no message \`${message}\` came in time` });
    }
  }

  /** Adds the subtasks whose turn has come, and ends the wait once all are done. */
  #gather(task: Enqueued, state: State, wait: Wait): void {
    const { task: single, tasks = [single], concurrency = Infinity } = wait;
    const { subtasks } = state;
    let room = concurrency - subtasks.filter((each) => !isDone(each)).length;
    try {
      while (room && subtasks.length < tasks.length) {
        const subtask = this.#add(tasks[subtasks.length], true);
        subtasks.push(subtask);
        if (!isDone(subtask)) room--;
      }
    } catch (error) {
      this.#refuseWait(task, wait, error);
      return;
    }
    if (!subtasks.every(isDone)) return;
    const failed = subtasks.find((each) => !isFinished(each));
    if (failed) {
      const details = { id: failed.id, status: failed.status, error: failed.error };
      this.#resume(task, state, null, {
        type: "subtask_failed",
        message: `the subtask ${failed.id} did not finish`,
        details,
      });
    } else {
      this.#resume(task, state, single ? subtasks[0]?.result : subtasks.map((each) => each.result));
    }
  }

  #resume(task: Enqueued, state: State, result: unknown, error: RecordedError | null = null): void {
    this.#record(task, (state.wait as Wait).name, copy(result), error, 0);
    Object.assign(task, { status: "IDLE", waitingFor: undefined });
    Object.assign(state, { due: this.#now, wait: undefined, deadline: undefined });
  }

  #record(task: Enqueued, name: string, result: unknown, error: RecordedError | null, duration: number): void {
    const ago = (seconds: number) => new Date(Date.now() - 1000 * seconds).toISOString();
    this.#stepsOf(task).push({ name, stage: 0, result, error, started_at: ago(duration), finished_at: ago(0) });
    if (!startsOver(task)) task.retries = 0;
  }

  #stepsOf(task: Enqueued): StepView[] {
    return this.#steps.get(task) as StepView[];
  }

  /** Ends the tasks whose subtasks or dependencies have decided their fate. */
  #settleWaits(): void {
    for (let ended = -1; ended !== this.enqueued.length - this.#open.size; ) {
      ended = this.enqueued.length - this.#open.size;
      for (const [task, state] of this.#open) {
        const { subtasks, wait } = state;
        if (this.#dependencies(task).some((each) => isDone(each) && !isFinished(each))) {
          this.#end(task, "CANCELLED", {
            type: "dependency_failed",
            message: "one of its dependencies did not finish",
          });
        } else if (wait) {
          if (wait.task || wait.tasks) this.#gather(task, state, wait);
          else if (wait.message) this.#receive(task, state, wait);
        } else if (task.status === "WAITING" && subtasks.every(isDone)) {
          if (subtasks.every(isFinished)) this.#end(task, "FINISHED", null);
          else this.#end(task, "FAILED", { type: "subtask_failed", message: "one of its subtasks did not finish" });
        }
      }
    }
  }

  #end(task: Enqueued, status: string, error: Enqueued["error"]): void {
    Object.assign(task, { status, error, waitingFor: undefined });
    this.#open.delete(task);
    const callback = task.options[status === "FINISHED" ? "on_success" : "on_failure"];
    if (callback) this.#add(callback);
  }

  #add(given: unknown, isSubtask = false): Enqueued {
    const {
      id = newId(),
      commands,
      ...options
    } = given as Fields & { id?: string; commands: { method: string; params?: unknown }[] };
    const [stage, later] = commands;
    if (!stage || later) throw new Refused(422, "commands: a test runs only tasks of one stage");
    const { method: name, params = {} } = stage;
    checkDebounce(options, isSubtask);
    const [twin, work] = [this.#byId.get(id), stringify([name, params])];
    if (twin && this.#firstWork.get(twin) !== work) {
      throw new Refused(409, `id: a different task already has the id \`${id}\``);
    }
    const holder =
      twin ??
      (options.unique_key && [...this.#open.keys()].find((each) => each.options.unique_key === options.unique_key));
    if (holder) return holder;
    for (const [waiting, state] of options.debounce ? this.#open : []) {
      if (state.attempts || waiting.options.debounce?.key !== options.debounce?.key) continue;
      state.due = Math.max(state.due, quietAt(waiting.options, state.created, this.#now));
      if (options.kws) waiting.options.kws = options.kws;
      else delete waiting.options.kws;
      return Object.assign(waiting, { name, params });
    }
    const steps: StepView[] = [];
    const task: Enqueued = {
      id,
      name,
      params,
      options,
      status: "IDLE",
      result: null,
      error: null,
      retries: 0,
      get steps() {
        return Object.fromEntries(steps.map((step) => [step.name, step.result]));
      },
      waitingFor: undefined,
    };
    this.#dependencies(task);
    const created = this.#now;
    const due = created + seconds(options.delay ?? 0) + secondsUntil(options.next_run ?? 0);
    this.#open.set(task, {
      created,
      due: Math.max(due, quietAt(options, created, created)),
      expiry: created + secondsToExpiry(options),
      attempts: 0,
      subtasks: [],
      unread: [],
    });
    this.#byId.set(id, task);
    this.#firstWork.set(task, work);
    this.#steps.set(task, steps);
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
      waiting_for: task.waitingFor ?? null,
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

  /** @internal */
  async send(id: string, name: string, message: string, key: string): Promise<void> {
    const task = this.#find(id);
    const [state, known] = [this.#open.get(task), stringify([id, key])];
    if (this.#keys.has(known)) return;
    if (!state) throw new Refused(409, `task ${id} is ${task.status}, and takes no more messages`);
    this.#keys.add(known);
    state.unread.push({ name, message: parse(message) });
  }

  /** @internal */
  async steps(id: string): Promise<StepView[]> {
    return copy(this.#stepsOf(this.#find(id))) as StepView[];
  }

  /** @internal */
  async logs(): Promise<never> {
    throw new Refused(404, "a test keeps no logs; what its handlers log goes to the test runner");
  }
}

function inWords({ name, message, sleep }: Wait): string {
  if (message) return `the message \`${message}\``;
  return `the ${sleep === undefined ? "subtasks" : "end"} of \`${name}\``;
}
