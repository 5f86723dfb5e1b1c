/** Which calls a test could make, and with which handlers. */
import { stringify } from "../json.js";
import type { Definition, Registry } from "../tasks/registry.js";
import { type Clock, millisOf } from "./clock.js";
import type { Job } from "./job.js";
import type { Jobs } from "./jobs.js";
import type { Fields } from "./options.js";

export interface Due {
  due: number;
  /** More than one only for a batch. */
  jobs: Job[];
}

const priorityOf = (job: Job | undefined) => job?.task.options.priority ?? 0;

export class Calls {
  readonly #registry: Registry;
  readonly #jobs: Jobs;
  readonly #clock: Clock;
  /** By application and name. */
  readonly #stubs = new Map<string, Definition>();

  constructor(registry: Registry, jobs: Jobs, clock: Clock) {
    this.#registry = registry;
    this.#jobs = jobs;
    this.#clock = clock;
  }

  stub(appName: unknown, name: string, definition: Definition): void {
    this.#stubs.set(`${appName} ${name}`, definition);
  }

  definitionOf(job: Job): Definition | undefined {
    return this.#stubOf(job) ?? this.#registry.tasks.get(job.task.name);
  }

  #stubOf({ task }: Job): Definition | undefined {
    return this.#stubs.get(`${task.options.app_name ?? this.#registry.appName} ${task.name}`);
  }

  /** The one that is due first. A batch is due when it is full, or has waited long enough. */
  first(): Due | undefined {
    const [calls, batches, holders]: [Due[], Map<string, Job[]>, Map<unknown, Job>] = [
      [],
      new Map(),
      this.#jobs.holders(),
    ];
    for (const job of this.#jobs.open) {
      if (!this.#canRun(job) || (holders.get(job.task.options.order_key) ?? job) !== job) continue;
      if (this.definitionOf(job)?.isBatch) {
        const key = stringify([job.task.name, this.#batchOf(job)]);
        if (!batches.get(key)?.push(job)) batches.set(key, [job]);
      } else {
        calls.push({ due: job.due, jobs: [job] });
      }
    }
    for (const items of batches.values()) calls.push(this.#filled(items.sort((a, b) => a.due - b.due)));
    return calls.sort((a, b) => a.due - b.due || priorityOf(b.jobs[0]) - priorityOf(a.jobs[0]))[0];
  }

  #batchOf({ task }: Job): NonNullable<Fields["batch"]> {
    return (task.options.batch ?? this.#registry.defaults.get(task.name)?.batch) as NonNullable<Fields["batch"]>;
  }

  #filled(items: Job[]): Due {
    const oldest = items[0] as Job;
    const { size, wait = 0 } = this.#batchOf(oldest);
    const due = Math.min(oldest.due + millisOf(wait), items[size - 1]?.due ?? Infinity);
    const ready = items.filter((each) => each.due <= Math.max(due, this.#clock.now));
    return { due, jobs: ready.sort((a, b) => priorityOf(b) - priorityOf(a)).slice(0, size) };
  }

  #canRun(job: Job): boolean {
    const { app_name = this.#registry.appName, enabled = true } = job.task.options;
    return (
      job.isQueued &&
      !job.isPaused &&
      !this.#jobs.executions.has(job) &&
      (app_name === this.#registry.appName || !!this.#stubOf(job)) &&
      enabled &&
      !(job.awaitsItsTime && (job.firesAt ?? 0) > this.#clock.advanced) &&
      this.#jobs.dependencies(job).every((each) => each.isFinished)
    );
  }
}
