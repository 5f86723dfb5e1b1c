/** The tasks of a test, and the manager's rules for how each begins and ends. */
import type { Action } from "../client/backend.js";
import { Refused } from "../errors.js";
import { stringify } from "../json.js";
import type { Cause } from "../running.js";
import { CANCELLED } from "../steps/names.js";
import type { Registry } from "../tasks/registry.js";
import { newId } from "../tasks/task.js";
import type { TaskView } from "../views.js";
import { type Clock, millisOf } from "./clock.js";
import { Schedule } from "./cron.js";
import { copy, type Ending, type Execution } from "./execution.js";
import { type Enqueued, Job } from "./job.js";
import { type Fields, isTime, timeOf, workOf } from "./options.js";
import { backedOff, type Published } from "./waits.js";

/** The options that `continueAsNew` takes from the task that it is given. */
const OF_SUCCESSOR = `max_retries retry_delay max_exec_timeout max_restarts linger cleanup priority description meta
  retention app_name delay next_run`.split(/\s+/);

/** Those that a subtask takes from its parent, unless it has its own. */
const INHERITED = ["priority", "retention", "failure_retention", "group", "user_id", "traceparent"];

/** Failure handlers run for only so many failures that they have led to themselves. */
const FAILURE_CHAIN = 3;

export class Jobs {
  readonly events: Published[] = [];
  /** Those that are not done, in the order that order keys go by. */
  readonly open = new Set<Job>();
  /** The calls that have not been answered. */
  readonly executions = new Map<Job, Execution>();
  readonly #registry: Registry;
  readonly #clock: Clock;
  readonly #enqueued: Enqueued[];
  readonly #byId = new Map<string, Job>();
  /** The name and params that each was enqueued with, which `debounce` may have replaced since. */
  readonly #firstWork = new Map<Job, string>();
  /** The schedules in code that have not run yet, which the test does not list. */
  readonly #unlisted = new Set<Job>();

  constructor(registry: Registry, clock: Clock, enqueued: Enqueued[]) {
    this.#registry = registry;
    this.#clock = clock;
    this.#enqueued = enqueued;
  }

  get all(): Job[] {
    return [...this.#byId.values()];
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
    const { id = newId(), cause = parent?.cause, ...work } = workOf(given);
    const { name, params, options } = work;
    for (const field of INHERITED) {
      const inherited = parent?.task.options[field];
      if (inherited !== undefined) options[field] ??= inherited;
    }
    if (cause?.group) options.group ??= cause.group;
    for (let above = parent; above && options.order_key; above = above.parent) {
      if (above.task.options.order_key !== options.order_key) continue;
      const cause = `a task that waits for this subtask has \`${options.order_key}\`, so both would wait for ever`;
      throw new Refused(422, `order_key: ${cause}`);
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
    const subtasks = {
      add: (task: unknown) => this.add(task, job),
      cancel: (subtask: unknown) => (subtask as Job).parent === job && this.cancel(subtask as Job),
    };
    const job: Job = new Job(id, work, parent, this.#clock, subtasks, this.events);
    job.failures = cause?.failures ?? 0;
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

  #nextRun(job: Job): number {
    job.firesAt = this.#clock.nextOf(job.schedule as Schedule);
    return job.firesAt;
  }

  /** For a schedule, which may now become another. */
  awaitNextRun(job: Job): void {
    Object.assign(job.task, job.nextWork);
    const { cron = "", timezone } = job.task.options;
    Object.assign(job, { schedule: new Schedule(cron, timezone), nextWork: undefined, isBegun: false });
    this.#toTheBack(job);
    this.queue(job, this.#nextRun(job));
  }

  #toTheBack(job: Job): void {
    this.open.delete(job);
    this.open.add(job);
  }

  /** A run that is under way ends as usual. */
  deleteSchedule(job: Job): void {
    this.#byId.delete(job.task.id);
    if (job.awaitsItsTime) this.open.delete(job);
    if (job.awaitsItsTime && this.#enqueued.includes(job.task))
      this.#enqueued.splice(this.#enqueued.indexOf(job.task), 1);
    job.schedule = undefined;
  }

  /** By order key: the task that has it. A schedule is in line only for each run. */
  holders(): Map<string | undefined, Job> {
    const holders = new Map<string | undefined, Job>();
    for (const job of this.open) {
      const key = job.task.options.order_key;
      if (!key || (job.awaitsItsTime && (job.firesAt ?? 0) > this.#clock.advanced)) continue;
      if (!holders.has(key) || (job.isBegun && !holders.get(key)?.isBegun)) holders.set(key, job);
    }
    return holders;
  }

  publish({ event, key = null, data = null, id, group, cause }: Published & { group?: string; cause?: Cause }): void {
    if (this.events.some((other) => other.id === id)) return;
    this.events.push({ event, key, data, id });
    for (const job of this.open) job.waits.takeEvents();
    const subscribers = this.#registry.subscriptions.get(event) ?? [];
    for (const { method } of subscribers) this.#start(method, data ?? {}, { ...cause, group: group ?? cause?.group });
  }

  #start(method: string, params: unknown, cause: Cause): void {
    const { appName, defaults } = this.#registry;
    this.add(copy({ ...defaults.get(method), app_name: appName, commands: [{ method, params }], cause }));
  }

  act(job: Job, action: Action): void {
    const { task, isDone, isPaused } = job;
    if (!{ pause: !isDone && !isPaused, resume: isPaused, retry: isDone && !job.isFinished }[action]) {
      throw new Refused(409, `status: the task is ${task.status}, so it cannot take \`${action}\``);
    }
    job.isPaused = action === "pause";
    if (action === "retry") {
      job.records = job.records.filter(({ name }) => name !== CANCELLED && !job.failedBy.includes(name));
      Object.assign(job, { isDone: false, isBegun: false, expiry: Infinity, cleanupEnds: undefined });
      task.retries++;
      this.#toTheBack(job);
      this.queue(job);
    } else if (task.status !== "EXECUTED") {
      job.becomes(job.isQueued ? "IDLE" : "WAITING");
    }
  }

  /** Gets it ready for a call. */
  begin(job: Job): void {
    if (this.#unlisted.delete(job)) this.#enqueued.push(job.task);
    if (job.isBetweenRuns) Object.assign(job, { records: [], hasResult: false, isBetweenRuns: false });
    if (!job.cleanupEnds) job.task.error = null;
    Object.assign(job, { attempt: job.attempt + 1, queued: this.#clock.now, progress: null, isBegun: true });
    job.output.beginCall(job.jobId, job.records);
    job.becomes("EXECUTED");
  }

  /** Its call has been answered. */
  answered(job: Job, ending: Ending): void {
    this.executions.delete(job);
    if (job.isDone || ending.how === "cancelled") return;
    if (ending.how === "suspended") job.output.keepTail();
    if (ending.how === "returned") job.output.resetUnrecorded(job.records);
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

  #failed(job: Job, { error: { message, data }, forgotten, waits }: Ending & { how: "failed" }): void {
    const { task } = job;
    const names = new Set(forgotten);
    job.failedBy = waits ?? [];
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
    job.output.continueAsNew(job.jobId);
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
    Object.assign(job, { finished: this.#clock.now, spawned: undefined, isQueued: false, isPaused: false });
    this.#announce(job);
    if (job.schedule && status !== "CANCELLED") {
      const [started_at, finished_at] = [this.#clock.show(job.queued), this.#clock.show()];
      job.lastRun = { job_id: job.jobId, status, started_at, finished_at, error };
      job.isBetweenRuns = true;
      job.beginNewRun();
      this.awaitNextRun(job);
    } else {
      job.isDone = true;
      this.open.delete(job);
      for (const tell of job.onDone) tell();
      job.onDone.clear();
    }
  }

  /** Starts its callback, and the application's failure handlers. */
  #announce({ task: { id, name, params, options, status, result, error }, cause, failures }: Job): void {
    const { appName, onFailure } = this.#registry;
    const isTheirs = (options.app_name ?? appName) === appName && onFailure.every(({ method }) => method !== name);
    for (const { method } of status === "FAILED" && isTheirs && failures < FAILURE_CHAIN ? onFailure : []) {
      this.#start(method, { id, method: name, params, error }, { ...cause, failures: failures + 1 });
    }
    const isFinished = status === "FINISHED";
    const callback = options[isFinished ? "on_success" : "on_failure"];
    if (callback) this.add({ cause, ...callback }).ended = { id, status, result: isFinished ? result : null, error };
  }
}
