/** The executor's side of one call in a test. */
import { createHash } from "node:crypto";
import { type CallError, describe } from "../describe.js";
import { Permanent } from "../errors.js";
import { parse, stringify } from "../json.js";
import type { News, Recorded, Send, State } from "../steps/protocol.js";
import type { Definition, Registry } from "../tasks/registry.js";
import { Call, type Outcome } from "../worker/call.js";
import { firstCall } from "../worker/context.js";
import type { Clock, Moment } from "./clock.js";
import type { Job } from "./job.js";
import type { Asked } from "./waits.js";

/** A handler may stay `busy` for ever, as behind a `new Promise` around a wait. After so long the test goes on beside it. */
const PATIENCE_MS = 5_000;

// Taken now, since a test may put fake timers in their place.
const { setTimeout, clearTimeout } = globalThis;

export type Ending =
  | { how: "returned"; result: unknown; spawned: unknown[] }
  | { how: "failed"; error: CallError; forgotten: string[]; waits?: string[] }
  | { how: "continued"; task: unknown }
  | { how: "suspended" | "held" | "cancelled" };

interface Said extends Recorded {
  duration: number;
  wait: Asked;
  seen: number;
  state: State;
  steps: string[];
  waits: string[];
  step: string | null;
  value: unknown;
  task: unknown;
}

export class Execution {
  /** While it lingers. */
  lingersUntil: Moment | undefined;
  readonly #job: Job;
  readonly #clock: Clock;
  readonly #call: Call;
  readonly #opened = new Set<string>();
  readonly #spawned: unknown[] = [];
  /** For a batch: its tasks, and the outcomes that have been given apart from its answer. */
  readonly #items: Job[];
  readonly #settledItems = new Map<unknown, { result?: unknown; error?: CallError }>();
  #causes: { forgotten: string[]; waits?: string[] } = { forgotten: [] };
  #seen: number;
  /** What it has said in a `settled` that has no answer yet. */
  #state: State | undefined;
  /** How it ends, whatever it answers. */
  #ending: Ending | undefined;
  /** It is set from when the call is given something until it can go no further. */
  #activity: { ended: Promise<void>; end(): void } | undefined;
  #patience: NodeJS.Timeout | undefined;

  constructor(registry: Registry, jobs: Job[], clock: Clock, definition: Definition | undefined) {
    const job = jobs[0] as Job;
    const { task } = job;
    this.#items = definition?.isBatch ? jobs : [];
    const fields = {
      ...firstCall(task.name, task.id, copy(task.params)),
      ...this.#newsOf(job),
      job_id: job.jobId,
      idempotency_key: `${job.jobId}-0`,
      traceparent: task.options.traceparent,
      steps: copy(job.records) as Recorded[],
      open: job.waits.names,
      cleanup: task.options.cleanup !== undefined,
      cause: job.cause,
      stream_room: job.output.room,
      parent: (copy(job.ended) as Job["ended"]) ?? undefined,
      scheduled_at: job.firesAt === undefined ? undefined : clock.show(job.firesAt),
      ...(definition?.isBatch && batchFields(jobs)),
    };
    const tell = (what: string, said: Record<string, unknown>) => {
      if (what === "spawn") this.#spawned.push(copy(said.task));
      if (what === "progress") job.progress = said;
      if (what === "item") this.#settledItems.set(said.index, copy(said) as object);
    };
    this.#job = job;
    this.#clock = clock;
    this.#seen = job.records.length;
    this.#call = new Call(registry, fields, tell, this.#hear, definition);
  }

  /** Resolves when the call has ended, lingers, or has been busy for long. It is nothing if one of those holds now. */
  get activity(): Promise<void> | undefined {
    return this.#activity?.ended;
  }

  start(then: (job: Job, ending: Ending) => void): void {
    this.#wake();
    this.#call.run().then((outcome) => {
      this.#rest();
      if (this.#items.length) this.#shareOut(outcome, then);
      else if (this.#ending) then(this.#job, this.#ending);
      else if (typeof outcome !== "string") then(this.#job, { how: "failed", error: outcome, ...this.#causes });
      else then(this.#job, { how: "returned", result: parse(outcome), spawned: this.#spawned });
    });
  }

  #shareOut(outcome: Outcome, then: (job: Job, ending: Ending) => void): void {
    const results = typeof outcome === "string" ? (parse(outcome) as unknown[] | null) : null;
    let failure = typeof outcome === "string" ? undefined : outcome;
    if (this.#spawned.length)
      failure = describe(new Permanent("a batch cannot spawn a subtask", { type: "invalid_task" }));
    for (const [index, job] of this.#items.entries()) {
      const { result = null, error } = this.#settledItems.get(index) ?? { result: results?.[index], error: failure };
      then(job, error ? { how: "failed", error, forgotten: [] } : { how: "returned", result, spawned: [] });
    }
  }

  /** Answers its last `settled`, if one of its waits has ended. */
  offer(): boolean {
    const job = this.#job;
    const record = this.#state && !this.#ending && !job.isPaused && job.recordOutcome((name) => this.#opened.has(name));
    if (!record) return false;
    job.output.keepTail();
    if (this.lingersUntil) job.attempt++;
    job.becomes("EXECUTED");
    this.#seen++;
    this.#opened.delete(record.name);
    this.#wake();
    this.#call.steps.outcome({ ...(copy(record) as Recorded), ...this.#newsOf(job) });
    return true;
  }

  suspend(how: "suspended" | "held" = "suspended"): void {
    this.#ending ??= { how };
    this.#wake();
    this.#call.steps.suspend();
  }

  cancel(ending: Ending = { how: "cancelled" }): void {
    // It goes on for its other items.
    if (this.#items.length) return;
    this.#ending = ending;
    this.#wake();
    this.#call.cancel();
  }

  #wake(): void {
    clearTimeout(this.#patience);
    this.#state = this.lingersUntil = undefined;
    if (this.#activity) return;
    let end = () => {};
    this.#activity = { ended: new Promise((resolve) => (end = resolve)), end };
  }

  #rest(): void {
    clearTimeout(this.#patience);
    this.#activity?.end();
    this.#activity = undefined;
  }

  #newsOf(job: Job): News {
    return { attempt: job.attempt, retries: job.task.retries, last_try: job.isLastTry };
  }

  readonly #hear: Send = (method, fields) => {
    if (this.#ending) return;
    const [job, said] = [this.#job, parse(`{${fields}}`) as Said];
    try {
      if (method === "emit" || method === "state") {
        job.output.add(method, said.step, said.value);
      } else if (method === "step") {
        job.output.noteStep(said);
        job.record(said, said.duration);
        this.#seen++;
        this.#wake();
        this.#call.recorded({ name: said.name, ...this.#newsOf(job) });
      } else if (method === "wait") {
        job.waits.open(said.wait);
        this.#opened.add(said.wait.name);
      } else if (method === "drop") {
        job.waits.drop(said.name);
        this.#opened.delete(said.name);
      } else if (method === "forget") {
        this.#causes = { forgotten: said.steps, waits: said.waits };
      } else if (method === "continue") {
        this.#ending = { how: "continued", task: said.task };
      } else if (said.seen === this.#seen) {
        this.#settled(said.state);
      }
    } catch (cause) {
      const data = { type: "invalid_step", permanent: true };
      this.cancel({ how: "failed", error: { code: 1, message: (cause as Error).message, data }, forgotten: [] });
    }
  };

  #settled(state: State): void {
    const job = this.#job;
    this.#wake();
    this.#state = state;
    if (this.offer()) return;
    if (state === "blocked") for (const name of job.waits.names) if (!this.#opened.has(name)) job.waits.drop(name);
    job.waits.startSubtasks();
    if (this.offer() || state === "running") return;
    const { linger = 0 } = job.task.options;
    const until = this.#clock.after(linger);
    if (state === "busy") {
      this.#patience = setTimeout(() => this.#rest(), PATIENCE_MS);
    } else if (state === "blocked" && until.now > this.#clock.now) {
      this.lingersUntil = until;
      job.becomes("WAITING");
      this.#rest();
    } else {
      this.suspend(state === "held" ? "held" : "suspended");
    }
  }
}

function batchFields(jobs: Job[]) {
  const items = jobs.map(({ task, jobId, attempt, isLastTry }) => ({
    ...{ task_id: task.id, job_id: jobId, attempt, idempotency_key: `${jobId}-0` },
    ...{ retries: task.retries, last_try: isLastTry },
  }));
  const digest = createHash("sha256")
    .update(jobs.map((job) => job.jobId).join())
    .digest("hex");
  const hasOneCause = new Set(jobs.map((job) => stringify(job.cause))).size === 1;
  const params = copy(jobs.map((job) => job.task.params));
  return { params, items, idempotency_key: `batch-${digest}`, cause: hasOneCause ? jobs[0]?.cause : undefined };
}

export const copy = (value: unknown) => parse(stringify(value));
