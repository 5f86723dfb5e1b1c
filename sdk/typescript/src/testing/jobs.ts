/** The tasks of a test, and the manager's rules for how each begins and ends. */
import { Refused } from "../errors.js";
import { stringify } from "../json.js";
import { CANCELLED } from "../steps/names.js";
import { newId } from "../tasks/task.js";
import type { TaskView } from "../views.js";
import { type Clock, millisOf } from "./clock.js";
import { Schedule } from "./cron.js";
import type { Ending, Execution } from "./execution.js";
import { type Enqueued, Job } from "./job.js";
import { type Fields, isTime, timeOf, workOf } from "./options.js";
import { backedOff } from "./waits.js";

/** The options that `continueAsNew` takes from the task that it is given. */
const OF_SUCCESSOR = `max_retries retry_delay max_exec_timeout max_restarts linger cleanup priority description meta
  retention app_name delay next_run`.split(/\s+/);

/** Those that a subtask takes from its parent, unless it has its own. */
const INHERITED = ["priority", "retention", "failure_retention", "group", "user_id", "traceparent"];

export class Jobs {
  /** Those that are not done. */
  readonly open = new Set<Job>();
  /** The calls that have not been answered. */
  readonly executions = new Map<Job, Execution>();
  readonly #clock: Clock;
  readonly #enqueued: Enqueued[];
  readonly #byId = new Map<string, Job>();
  /** The name and params that each was enqueued with, which `debounce` may have replaced since. */
  readonly #firstWork = new Map<Job, string>();
  /** The schedules in code that have not run yet, which the test does not list. */
  readonly #unlisted = new Set<Job>();

  constructor(clock: Clock, enqueued: Enqueued[]) {
    this.#clock = clock;
    this.#enqueued = enqueued;
  }

  has(id: string): boolean {
    return this.#byId.has(id);
  }

  find(id: string): Job {
    const job = this.#byId.get(id);
    if (!job) throw new Refused(404, `there is no task with the id \`${id}\``);
    return job;
  }

  dependencies(job: Job): Job[] {
    return (job.task.options.depends_on ?? []).map((id) => this.find(id));
  }

  add(given: unknown, parent?: Job, isListed = true): Job {
    const { id = newId(), ...work } = workOf(given);
    const { name, params, options } = work;
    for (const field of INHERITED) {
      const inherited = parent?.task.options[field];
      if (inherited !== undefined) options[field] ??= inherited;
    }
    if (parent && options.debounce) throw new Refused(422, "a subtask cannot have `debounce`");
    const [twin, text] = [this.#byId.get(id), stringify([name, params])];
    if (twin && this.#firstWork.get(twin) !== text) {
      throw new Refused(409, `id: a different task already has the id \`${id}\``);
    }
    const { unique_key, debounce, cron, timezone } = options;
    const holder = twin ?? (unique_key && [...this.open].find(({ task }) => task.options.unique_key === unique_key));
    if (holder) return holder;
    for (const waiting of debounce ? this.open : []) {
      if (waiting.attempt || waiting.task.options.debounce?.key !== debounce?.key) continue;
      waiting.due = Math.max(waiting.due, this.#quietAt(waiting));
      if (options.kws) waiting.task.options.kws = options.kws;
      else delete waiting.task.options.kws;
      Object.assign(waiting.task, { name, params });
      waiting.expiry = this.#expiryBy(options);
      return waiting;
    }
    const job: Job = new Job(id, work, parent, this.#clock, {
      add: (task) => this.add(task, job),
      cancel: (subtask) => (subtask as Job).parent === job && this.cancel(subtask as Job),
    });
    this.dependencies(job);
    if (cron && this.#clock.isManual) job.schedule = new Schedule(cron, timezone);
    const isTimed = options.delay !== undefined || options.next_run !== undefined;
    job.due = isTimed || !job.schedule ? Math.max(this.#dueBy(options), this.#quietAt(job)) : this.#nextRun(job);
    job.expiry = job.schedule ? Infinity : this.#expiryBy(options);
    this.open.add(job);
    this.#byId.set(id, job);
    this.#firstWork.set(job, text);
    if (isListed) this.#enqueued.push(job.task);
    else this.#unlisted.add(job);
    return job;
  }

  #dueBy({ delay = 0, next_run }: Fields): number {
    return next_run === undefined ? this.#clock.after(delay).now : this.#clock.timeOf(1000 * timeOf(next_run));
  }

  #expiryBy({ expires }: Fields): number {
    if (expires === undefined) return Infinity;
    return isTime(expires) ? this.#clock.timeOf(1000 * timeOf(expires)) : this.#clock.after(expires).now;
  }

  /** When its `debounce` lets it run, if it is enqueued or replaced now. */
  #quietAt({ task, created }: Job): number {
    const { period = 0, max_wait } = task.options.debounce ?? {};
    return Math.min(this.#clock.after(period).now, max_wait === undefined ? Infinity : created + millisOf(max_wait));
  }

  #nextRun({ schedule }: Job): number {
    return this.#clock.timeOf(schedule?.after(this.#clock.dateOf()) ?? Infinity);
  }

  /** Gets it ready for a call. */
  begin(job: Job): void {
    if (this.#unlisted.delete(job)) this.#enqueued.push(job.task);
    if (job.isBetweenRuns) Object.assign(job, { records: [], hasResult: false, isBetweenRuns: false });
    if (!job.cleanupEnds) job.task.error = null;
    Object.assign(job, { attempt: job.attempt + 1, queued: this.#clock.now, progress: null });
    job.becomes("EXECUTED");
  }

  /** Its call has been answered. */
  answered(job: Job, ending: Ending): void {
    this.executions.delete(job);
    if (job.isDone || ending.how === "cancelled") return;
    if (ending.how === "suspended") job.becomes("WAITING");
    else if (ending.how === "held") this.queue(job);
    else if (job.cleanupEnds) this.end(job, "CANCELLED", job.task.error);
    else if (ending.how === "returned") this.#returned(job, ending);
    else if (ending.how === "failed") this.#failed(job, ending);
    else if (ending.how === "continued") this.#continue(job, ending.task);
  }

  queue(job: Job, due = this.#clock.now): void {
    job.due = due;
    job.becomes("IDLE");
  }

  #returned(job: Job, { result, spawned }: Ending & { how: "returned" }): void {
    job.waits.dropAll();
    try {
      job.spawned = spawned.map((task) => this.add(task, job));
    } catch (error) {
      this.end(job, "FAILED", { type: "invalid_task", message: `subtask: ${(error as Error).message}` });
      return;
    }
    [job.task.result, job.hasResult] = [result, true];
    job.becomes("WAITING");
    this.endIfDecided(job);
  }

  #failed(job: Job, { error: { message, data }, forgotten }: Ending & { how: "failed" }): void {
    const { task } = job;
    const names = new Set(forgotten);
    job.records = job.records.filter(({ name }) => !names.has(name));
    task.error = { type: data.type, message, details: data.details };
    if (job.isLastTry || data.permanent) {
      this.end(job, "FAILED", task.error);
      return;
    }
    if (job.startsOver) {
      job.records = [];
      job.waits.dropAll();
    }
    let due = this.#clock.after(backedOff(task.options.retry_delay ?? 1, task.retries++));
    try {
      if (data.retry_after !== undefined) due = this.#clock.after(data.retry_after);
    } catch {
      // An executor leaves out one that it cannot read.
    }
    this.queue(job, due.now);
  }

  #continue(job: Job, given: unknown): void {
    const { task } = job;
    try {
      if (task.options.cron) throw new TypeError("a task with `cron` cannot continue as new");
      const { name, params, options } = workOf(given);
      const kept = Object.entries(task.options).filter(([field]) => !OF_SUCCESSOR.includes(field));
      const taken = Object.entries(options).filter(([field]) => OF_SUCCESSOR.includes(field));
      Object.assign(task, { name, params, options: Object.fromEntries([...kept, ...taken]) });
    } catch (error) {
      this.end(job, "FAILED", { type: "invalid_step", message: (error as Error).message });
      return;
    }
    job.waits.dropAll();
    job.records = [];
    job.beginNewRun();
    this.queue(job, this.#dueBy(task.options));
  }

  /** Ends it if its dependencies, or the subtasks that it has spawned, have decided its fate. */
  endIfDecided(job: Job): void {
    const { spawned } = job;
    if (this.dependencies(job).some((each) => each.isDone && !each.isFinished)) {
      this.end(job, "CANCELLED", { type: "dependency_failed", message: "one of its dependencies did not finish" });
    } else if (spawned?.every((each) => each.isDone)) {
      if (spawned.every((each) => each.isFinished)) this.end(job, "FINISHED", null);
      else this.end(job, "FAILED", { type: "subtask_failed", message: "one of its subtasks did not finish" });
    }
  }

  /** False if it had already ended, or been cancelled. */
  cancel(job: Job): boolean {
    if (job.isDone || job.cleanupEnds) return false;
    const error = { type: "cancelled", message: "cancelled by a user" };
    const { spawned, task } = job;
    const isUnderWay = !spawned && !job.isBetweenRuns && (job.records.length > 0 || !job.waits.isEmpty);
    if (task.options.cleanup === undefined || !isUnderWay) {
      this.end(job, "CANCELLED", error);
      for (const subtask of spawned ?? []) this.cancel(subtask);
      return true;
    }
    this.executions.get(job)?.cancel();
    Object.assign(task, { status: "CANCELLED", error });
    job.cleanupEnds = this.#clock.after(task.options.cleanup);
    job.waits.dropAll();
    job.record({ name: CANCELLED, error });
    this.queue(job);
    return true;
  }

  end(job: Job, status: "FINISHED" | "FAILED" | "CANCELLED", error: TaskView["error"]): void {
    const { task } = job;
    this.executions.get(job)?.cancel();
    job.waits.dropAll();
    Object.assign(task, { status, error });
    Object.assign(job, { finished: this.#clock.now, spawned: undefined, isQueued: false });
    if (job.schedule && status !== "CANCELLED") {
      job.isBetweenRuns = true;
      job.beginNewRun();
      this.queue(job, this.#nextRun(job));
    } else {
      job.isDone = true;
      this.open.delete(job);
      for (const tell of job.onDone) tell();
      job.onDone.clear();
    }
    const callback = task.options[status === "FINISHED" ? "on_success" : "on_failure"];
    if (callback) this.add(callback);
  }
}
