/** Decides what happens next in a test: which task is called, and when time passes. */
import type { Registry } from "../tasks/registry.js";
import type { Clock, Moment } from "./clock.js";
import { Execution } from "./execution.js";
import type { Job } from "./job.js";
import type { Jobs } from "./jobs.js";

/** A task that enqueues itself again would keep a test going for ever, since no delay is waited for. */
const MOST_TURNS = 1_000_000;
const MOST_CALLS = 100_000;

/** Something that happens when its time has come. */
interface Alarm {
  until: Moment;
  /** Time jumps ahead to it, when nothing is due sooner. */
  passesByItself: boolean;
  ring(): void;
}

export class Scheduler {
  /** How far `advance` has asked time to go. */
  advanceTo = 0;
  readonly #registry: Registry;
  readonly #jobs: Jobs;
  readonly #clock: Clock;
  /** The calls that a run is waiting for. One of them may be what has asked for another run. */
  readonly #awaited = new Set<Execution>();

  constructor(registry: Registry, jobs: Jobs, clock: Clock) {
    this.#registry = registry;
    this.#jobs = jobs;
    this.#clock = clock;
  }

  async runAll(): Promise<void> {
    for (let [turns, calls] = [0, 0]; turns < MOST_TURNS && calls < MOST_CALLS; turns++) {
      const active = this.#active() ?? (this.#settle() ? undefined : this.#next());
      if (active === "nothing") return;
      if (!active) continue;
      calls++;
      this.#awaited.add(active);
      await active.activity;
      this.#awaited.delete(active);
    }
    throw new Error(`tasks are still being enqueued after ${MOST_CALLS} calls`);
  }

  #active(): Execution | undefined {
    for (const each of this.#jobs.executions.values()) if (each.activity && !this.#awaited.has(each)) return each;
    return undefined;
  }

  /** Does what needs no time to pass. False if that has changed nothing. */
  #settle(): boolean {
    const jobs = this.#jobs;
    const count = jobs.open.size;
    let hasChanged = false;
    for (const job of jobs.open) {
      jobs.endIfDecided(job);
      hasChanged ||= job.isDone;
      if (job.waits.isEmpty) continue;
      const execution = jobs.executions.get(job);
      // One at a time, so that the order of calls does not depend on how long each takes.
      if (execution?.offer()) return true;
      if (execution?.activity && !this.#awaited.has(execution)) continue;
      try {
        job.waits.startSubtasks();
      } catch (error) {
        jobs.end(job, "FAILED", { type: "invalid_step", message: (error as Error).message });
        return true;
      }
      if (!execution && !job.isQueued && job.recordOutcome()) jobs.queue(job);
    }
    return hasChanged || jobs.open.size !== count;
  }

  /** Rings an alarm, begins a call, or lets time pass. */
  #next(): Execution | "nothing" | undefined {
    const clock = this.#clock;
    const alarms = this.#alarms();
    const [rung] = alarms
      .filter(({ until }) => until.advanced <= clock.advanced)
      .sort(by((each) => each.until.advanced));
    if (rung) return void rung.ring();
    const [job] = [...this.#jobs.open]
      .filter((each) => this.#canRun(each))
      .sort((a, b) => a.due - b.due || (b.task.options.priority ?? 0) - (a.task.options.priority ?? 0));
    const [alarm] = alarms.filter((each) => each.passesByItself).sort(by((each) => each.until.now));
    const due = job && (job.due <= clock.now || !clock.isManual) ? job.due : Infinity;
    const time = Math.min(due, alarm?.until.now ?? Infinity);
    if (time < Infinity) {
      const [spent] = [...this.#jobs.executions.values()].filter(
        (each) => (each.lingersUntil?.now ?? Infinity) <= time,
      );
      if (spent) return void spent.suspend();
      clock.now = Math.max(clock.now, time);
      return job && due === time ? this.#call(job) : void alarm?.ring();
    }
    if (clock.advanced >= this.advanceTo) return "nothing";
    const stops = [...alarms.map(({ until }) => until.advanced), job?.due ?? Infinity];
    clock.advanceTo(stops.reduce((a, b) => Math.min(a, b), this.advanceTo));
    return undefined;
  }

  #alarms(): Alarm[] {
    const [alarms, jobs]: [Alarm[], Jobs] = [[], this.#jobs];
    const add = (until: Moment | undefined, ring: () => void, passesByItself = false) =>
      until && alarms.push({ until, ring, passesByItself });
    for (const job of jobs.open) {
      const execution = jobs.executions.get(job);
      add(job.cleanupEnds, () => jobs.end(job, "CANCELLED", job.task.error));
      if (this.#clock.isManual && !job.attempt && job.expiry < Infinity) {
        add({ now: job.expiry, advanced: job.expiry }, () => this.#expire(job));
      }
      if (job.waits.isEmpty) continue;
      for (const { side, until, passesByItself } of job.waits.timers()) {
        add(until, () => (side.readyAs = this.#clock.nextEvent()), passesByItself);
      }
      add(execution?.lingersUntil, () => execution?.suspend());
    }
    return alarms;
  }

  #canRun(job: Job): boolean {
    const { app_name = this.#registry.appName, enabled = true } = job.task.options;
    return (
      job.isQueued &&
      !this.#jobs.executions.has(job) &&
      app_name === this.#registry.appName &&
      enabled &&
      this.#jobs.dependencies(job).every((each) => each.isFinished)
    );
  }

  #expire(job: Job): void {
    this.#jobs.end(job, "CANCELLED", { type: "expired", message: "it had not begun when it expired" });
  }

  #call(job: Job): Execution | undefined {
    if (!job.attempt && this.#clock.now >= job.expiry) return void this.#expire(job);
    this.#jobs.begin(job);
    const execution = new Execution(this.#registry, job, this.#clock);
    this.#jobs.executions.set(job, execution);
    // Its handler may ask for a run before it first awaits.
    this.#awaited.add(execution);
    execution.start((ending) => this.#jobs.answered(job, ending));
    return execution;
  }
}

const by =
  (measure: (alarm: Alarm) => number) =>
  (a: Alarm, b: Alarm): number =>
    measure(a) - measure(b);
