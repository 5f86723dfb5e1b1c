/** All that a test keeps of one task. */
import { randomUUID } from "node:crypto";
import type { Cause } from "../running.js";
import { isHidden } from "../steps/names.js";
import type { Recorded } from "../steps/protocol.js";
import type { Context } from "../tasks/context.js";
import type { Schedule as ScheduleView, StepView, TaskView } from "../views.js";
import type { Clock, Moment } from "./clock.js";
import type { Schedule } from "./cron.js";
import type { Fields, Work } from "./options.js";
import { Output } from "./output.js";
import { type Published, type Subtask, Waits } from "./waits.js";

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
  /** The waits that it is in, in words. */
  readonly waitingFor: string | undefined;
}

/** @internal */
export class Job implements Subtask {
  /** What the test shows of it. */
  readonly task: Omit<Enqueued, keyof Work> & Work;
  readonly waits: Waits;
  readonly output = new Output();
  readonly created: number;
  jobId: string;
  isDone = false;
  attempt = 0;
  due = 0;
  expiry = Infinity;
  queued: number | undefined;
  finished: number | undefined;
  progress: unknown = null;
  /** It has a result, and is done when the subtasks that it has spawned are. */
  spawned: Job[] | undefined;
  hasResult = false;
  schedule: Schedule | undefined;
  /** A run of its schedule has ended, and what that left stays until the next begins. */
  isBetweenRuns = false;
  /** For a schedule: when its run is due, by `advance`; its last run; and what it becomes after this one. */
  firesAt: number | undefined;
  lastRun: ScheduleView["last_run"] = null;
  nextWork: Work | undefined;
  /** This run has been called, and so has its order key. */
  isBegun = false;
  isPaused = false;
  /** How many failure handlers have led to it. */
  failures = 0;
  /** For a callback, the task that has ended. */
  ended: Context["parent"];
  /** The waits by whose errors it has failed. They begin again if a user retries it. */
  failedBy: string[] = [];
  /** It is cancelled, and has until then to tidy up. */
  cleanupEnds: Moment | undefined;
  /** It is to be called, now or once it is due. */
  isQueued = true;
  /** The waits of other tasks that have it as a subtask. */
  readonly onDone = new Set<() => void>();
  records: StepView[] = [];
  readonly #clock: Clock;

  constructor(
    id: string,
    work: Work,
    readonly parent: Job | undefined,
    clock: Clock,
    subtasks: ConstructorParameters<typeof Waits>[1],
    events: Published[],
  ) {
    const job = this;
    this.task = {
      id,
      ...work,
      status: "IDLE",
      result: null,
      error: null,
      retries: 0,
      get steps() {
        return Object.fromEntries(job.steps.map((step) => [step.name, step.result]));
      },
      get waitingFor() {
        return this.status === "WAITING" ? job.waits.inWords() : undefined;
      },
    };
    this.#clock = clock;
    this.waits = new Waits(clock, subtasks, events);
    this.created = clock.now;
    this.jobId = id;
  }

  get steps(): StepView[] {
    return this.records.filter(({ name }) => !isHidden(name));
  }

  get isFinished(): boolean {
    return this.isDone && this.task.status === "FINISHED";
  }

  get isLastTry(): boolean {
    return !!this.cleanupEnds || this.task.retries >= (this.task.options.max_retries ?? 0);
  }

  get awaitsItsTime(): boolean {
    return !!this.schedule && !this.isBegun;
  }

  get cause(): Cause {
    return { group: this.task.options.group, failures: this.failures };
  }

  get startsOver(): boolean {
    return this.task.options.restart_policy === "FIRST";
  }

  /** A task that tidies up stays `CANCELLED`. */
  becomes(status: "IDLE" | "EXECUTED" | "WAITING"): void {
    this.isQueued = status === "IDLE";
    if (!this.cleanupEnds) this.task.status = this.isPaused && status !== "EXECUTED" ? "PAUSED" : status;
  }

  /** `isProgress` is false for the delay between a step's tries. */
  record({ name, result = null, error = null }: Recorded, seconds = 0, isProgress = true): void {
    const { now } = this.#clock;
    const [started_at, finished_at] = [this.#clock.show(now - Math.round(1000 * seconds)), this.#clock.show()];
    this.records.push({ name, stage: 0, result, error, started_at, finished_at });
    if (isProgress && !error && !isHidden(name) && !this.startsOver) this.task.retries = 0;
  }

  /** Records the outcome of the wait that was ready first, among those that `isWanted`. */
  recordOutcome(isWanted?: (name: string) => boolean): Recorded | undefined {
    const ended = this.waits.takeFirst(isWanted);
    if (ended) this.record(ended.record, ended.seconds, !ended.isBackoff);
    return ended?.record;
  }

  beginNewRun(): void {
    this.jobId = randomUUID();
    this.task.retries = 0;
  }
}
