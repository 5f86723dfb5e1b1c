/** Decides what happens next in a test: which task is called, and when time passes. */
import type { Registry } from "../tasks/registry.js";
import { Calls } from "./calls.js";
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
  readonly calls: Calls;
  readonly #registry: Registry;
  readonly #jobs: Jobs;
  readonly #clock: Clock;
  /** The calls that a run is waiting for. One of them may be what has asked for another run. */
  readonly #awaited = new Set<Execution>();

  constructor(registry: Registry, jobs: Jobs, clock: Clock) {
    this.#registry = registry;
    this.#jobs = jobs;
    this.#clock = clock;
    this.calls = new Calls(registry, jobs, clock);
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
    const call = this.calls.first();
    const [alarm] = alarms.filter((each) => each.passesByItself).sort(by((each) => each.until.now));
    const due = call && (call.due <= clock.now || !clock.isManual) ? call.due : Infinity;
    const time = Math.min(due, alarm?.until.now ?? Infinity);
    if (time < Infinity) {
      const [spent] = [...this.#jobs.executions.values()].filter(
        (each) => (each.lingersUntil?.now ?? Infinity) <= time,
      );
      if (spent) return void spent.suspend();
      clock.now = Math.max(clock.now, time);
      return call && due === time ? this.#call(call.jobs) : void alarm?.ring();
    }
    if (clock.advanced >= this.advanceTo) return "nothing";
    const stops = [...alarms.map(({ until }) => until.advanced), call?.due ?? Infinity];
    for (const { awaitsItsTime, firesAt = 0, task } of this.#jobs.open) {
      if (awaitsItsTime && firesAt > clock.advanced && task.options.enabled !== false) stops.push(firesAt);
    }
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

  #expire(job: Job): void {
    this.#jobs.end(job, "CANCELLED", { type: "expired", message: "it had not begun when it expired" });
  }

  #call(jobs: Job[]): Execution | undefined {
    const [job, { declared }] = [jobs[0] as Job, this.#registry];
    const expired = jobs.find((each) => !each.attempt && this.#clock.now >= each.expiry);
    if (expired) return void this.#expire(expired);
    const definition = this.calls.definitionOf(job);
    if (!definition && declared.has(job.task.name)) {
      const message = `\`${job.task.name}\` is only declared; import its handler, or use \`test.stub\``;
      return void this.#jobs.end(job, "FAILED", { type: "method_not_found", message });
    }
    for (const each of jobs) this.#jobs.begin(each);
    const execution = new Execution(this.#registry, jobs, this.#clock, definition);
    for (const each of jobs) this.#jobs.executions.set(each, execution);
    // Its handler may ask for a run before it first awaits.
    this.#awaited.add(execution);
    execution.start((each, ending) => this.#jobs.answered(each, ending));
    return execution;
  }
}

const by =
  (measure: (alarm: Alarm) => number) =>
  (a: Alarm, b: Alarm): number =>
    measure(a) - measure(b);
