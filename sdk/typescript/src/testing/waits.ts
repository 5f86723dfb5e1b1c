/** The open waits of one task in a test, and its unread messages. */
import type { Duration } from "../durations.js";
import { Refused } from "../errors.js";
import { parse, stringify } from "../json.js";
import type { Recorded } from "../steps/protocol.js";
import type { TaskView, WaitView } from "../views.js";
import { type Clock, type Moment, millisOf } from "./clock.js";

const MOST_OPEN = 1_000;
const MOST_UNREAD = 10_000;
const LONGEST_DELAY_MS = 600_000;

/** The worker protocol's `wait`, or one side of a `first`. */
export interface Asked {
  name: string;
  sleep?: Duration;
  backoff?: number;
  message?: string;
  event?: { name: string; key?: string };
  timeout?: Duration;
  task?: unknown;
  tasks?: unknown[];
  concurrency?: number;
  settled?: boolean;
  first?: Asked[];
}

/** An event of a test. */
export interface Published {
  event: string;
  key: string | null;
  data: unknown;
  id: string;
}

export interface Subtask {
  readonly task: { id: string; status: string; result: unknown; error: TaskView["error"] };
  readonly isDone: boolean;
  readonly isFinished: boolean;
  readonly onDone: Set<() => void>;
}

interface Subtasks {
  add(task: unknown): Subtask;
  cancel(subtask: Subtask): void;
}

/** One of the things that can end a wait. */
export interface Side {
  asked: Asked;
  message?: string;
  until?: Moment;
  tasks?: unknown[];
  started: Subtask[];
  /** The number of the event, once its time has passed or its subtasks have ended. */
  readyAs?: number;
}

interface Wait {
  asked: Asked;
  since: number;
  sides: Side[];
}

/** The delay before a retry, in seconds. */
export function backedOff(delay: Duration, retries: number): number {
  return Math.max(Math.min(millisOf(delay) * 2 ** Math.min(retries, 40), LONGEST_DELAY_MS), millisOf(delay)) / 1000;
}

export class Waits {
  unreadCount = 0;
  readonly #clock: Clock;
  readonly #subtasks: Subtasks;
  readonly #open = new Map<string, Wait>();
  readonly #unread = new Map<string, { readyAs: number; value: unknown }[]>();

  readonly #events: Published[];
  /** It takes none of those that were published before it was enqueued. */
  readonly #firstEvent: number;
  /** By name and key: how many of the test's events it has gone past. */
  readonly #passed = new Map<string, number>();

  constructor(clock: Clock, subtasks: Subtasks, events: Published[]) {
    this.#events = events;
    this.#firstEvent = events.length;
    this.#clock = clock;
    this.#subtasks = subtasks;
  }

  get names(): string[] {
    return [...this.#open.keys()];
  }

  get isEmpty(): boolean {
    return !this.#open.size;
  }

  deliver(name: string, value: unknown): void {
    if (this.unreadCount >= MOST_UNREAD) throw new Refused(409, `a task can have ${MOST_UNREAD} unread messages`);
    const queue = this.#unread.get(name) ?? [];
    queue.push({ readyAs: this.#clock.nextEvent(), value });
    this.#unread.set(name, queue);
    this.unreadCount++;
  }

  /** One that is open already stays as it is. It throws if the wait is not valid. */
  open(asked: Asked): void {
    if (this.#open.has(asked.name)) return;
    if (this.#open.size >= MOST_OPEN) throw new RangeError(`a task can have ${MOST_OPEN} open waits`);
    const sides = (asked.first ?? [asked]).map((each): Side => {
      const {
        sleep,
        backoff = 0,
        event,
        message = event && topicOf(event),
        task,
        tasks = task ? [task] : undefined,
      } = each;
      const until = sleep === undefined ? undefined : this.#clock.after(backedOff(sleep, backoff));
      return { asked: each, message, until, tasks, started: [] };
    });
    if (asked.timeout !== undefined) sides.push({ asked, until: this.#clock.after(asked.timeout), started: [] });
    this.#open.set(asked.name, { asked, since: this.#clock.now, sides });
    this.takeEvents();
  }

  /** As messages: one for each side that wants one, in the order in which they were published. */
  takeEvents(): void {
    const sides = [...this.#open.values()].flatMap((wait) => wait.sides).filter((side) => side.message?.[0] === "\n");
    for (let index = this.#firstEvent; sides.length && index < this.#events.length; index++) {
      const { event: name, key, data } = this.#events[index] as Published;
      const topics = [topicOf({ name }), topicOf({ name, key: key ?? undefined })];
      const isWanted = (topic: string) =>
        (this.#unread.get(topic)?.length ?? 0) < sides.filter((side) => side.message === topic).length;
      const topic = topics.every((each) => index >= (this.#passed.get(each) ?? 0)) && topics.findLast(isWanted);
      if (!topic) continue;
      this.deliver(topic, data);
      this.#passed.set(topic, index + 1);
    }
  }

  drop(name: string): void {
    const wait = this.#open.get(name);
    this.#open.delete(name);
    for (const side of wait?.sides ?? []) for (const subtask of side.started) this.#subtasks.cancel(subtask);
  }

  dropAll(): void {
    for (const name of this.names) this.drop(name);
  }

  /** Adds the subtasks whose turn has come. It throws if one is not valid. */
  startSubtasks(): void {
    for (const [name, { sides }] of this.#open) {
      try {
        for (const side of sides) if (side.tasks && side.readyAs === undefined) this.#start(side, side.tasks);
      } catch (cause) {
        throw new TypeError(`the wait \`${name}\` is not valid: ${(cause as Error).message}`);
      }
    }
  }

  #start(side: Side, tasks: unknown[]): void {
    const { started, asked } = side;
    const noteEnd = () => {
      if (started.length < tasks.length || !started.every((each) => each.isDone)) return;
      side.readyAs ??= this.#clock.nextEvent();
    };
    if (started.length === tasks.length) return;
    let room = (asked.concurrency ?? Infinity) - started.filter((each) => !each.isDone).length;
    while (room > 0 && started.length < tasks.length) {
      const subtask = this.#subtasks.add(tasks[started.length]);
      started.push(subtask);
      if (subtask.isDone) continue;
      subtask.onDone.add(noteEnd);
      room--;
    }
    noteEnd();
  }

  /** Those whose time has not passed. One that is in a race with a message, or in a `first`, waits for `advance`. */
  timers(): { side: Side; until: Moment; passesByItself: boolean }[] {
    const waits = [...this.#open.values()];
    const awaitsMessage = waits.some(({ sides }) => sides.some((side) => side.message !== undefined));
    return waits.flatMap(({ asked, sides }) =>
      sides.flatMap((side) => {
        if (!side.until || side.readyAs !== undefined) return [];
        const isFree = asked.sleep !== undefined && (!awaitsMessage || / \(delay \d+\)$/.test(asked.name));
        return [{ side, until: side.until, passesByItself: isFree && !this.#clock.isManual }];
      }),
    );
  }

  /** Ends the wait whose side was ready first. */
  takeFirst(
    isWanted?: (name: string) => boolean,
  ): { record: Recorded; seconds: number; isBackoff: boolean } | undefined {
    let [first, earliest]: [[Wait, Side] | undefined, number] = [undefined, Infinity];
    for (const [name, wait] of this.#open) {
      for (const side of isWanted?.(name) === false ? [] : wait.sides) {
        const { readyAs = Infinity } = side.message === undefined ? side : (this.#unread.get(side.message)?.[0] ?? {});
        if (readyAs < earliest) [first, earliest] = [[wait, side], readyAs];
      }
    }
    if (!first) return undefined;
    const [{ asked, since }, side] = first;
    const { result, error } = this.#outcomeOf(side);
    this.drop(asked.name);
    const given = asked.first && !error ? { name: side.asked.name, value: result } : result;
    const record = parse(stringify({ name: asked.name, result: given, error })) as Recorded;
    return { record, seconds: (this.#clock.now - since) / 1000, isBackoff: asked.backoff !== undefined };
  }

  #outcomeOf({ asked, message, tasks, started }: Side): Omit<Recorded, "name"> {
    if (message !== undefined) {
      const queue = this.#unread.get(message) ?? [];
      if (queue.length === 1) this.#unread.delete(message);
      this.unreadCount--;
      return { result: queue.shift()?.value };
    }
    if (!tasks && asked.sleep !== undefined) return { result: null };
    if (!tasks) return { error: { type: "timeout", message: `no ${mailInWords(asked)} came in time` } };
    const failureOf = ({ task: { id, status, error } }: Subtask) => ({ id, status, error });
    const failed = asked.settled ? undefined : started.find((each) => !each.isFinished);
    if (failed) {
      const message = `the subtask ${failed.task.id} did not finish`;
      return { error: { type: "subtask_failed", message, details: failureOf(failed) } };
    }
    const results = started.map((each) => {
      if (!asked.settled) return each.task.result;
      return each.isFinished ? { result: each.task.result } : { failed: failureOf(each) };
    });
    if (Buffer.byteLength(stringify(results)) <= 64 << 20) return { result: asked.tasks ? results : results[0] };
    return { error: { type: "result_too_large", message: "its results are larger than the limit of 64 MiB in all" } };
  }

  view(): WaitView[] {
    const clock = this.#clock;
    return [...this.#open].map(([name, { asked, since, sides }]) => ({
      name,
      since: clock.show(since),
      sides: sides.map(({ asked: own, message = null, until, tasks, started }) => ({
        name: asked.first ? own.name : null,
        ...(message && own.event ? { message: null, event: own.event } : { message }),
        until: until ? clock.show(until.now) : null,
        subtasks: tasks ? tasks.length - started.filter((each) => each.isDone).length : null,
      })),
    }));
  }

  inWords(): string | undefined {
    const inWords = (asked: Asked): string => {
      const { name, message, event, sleep, first } = asked;
      if (first) return first.map(inWords).join(" or ");
      if (message || event) return `the ${mailInWords(asked)}`;
      return `the ${sleep === undefined ? "subtasks" : "end"} of \`${name}\``;
    };
    return [...this.#open.values()].map(({ asked }) => inWords(asked)).join(", ") || undefined;
  }
}

/** No message can have such a name. */
const topicOf = ({ name, key }: NonNullable<Asked["event"]>) => `\n${stringify([name, key])}`;

function mailInWords({ message, event }: Asked): string {
  if (!event) return `message \`${message}\``;
  return `event \`${event.name}\`${event.key === undefined ? "" : ` with the key \`${event.key}\``}`;
}
