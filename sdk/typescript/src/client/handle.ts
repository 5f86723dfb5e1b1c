import { randomUUID } from "node:crypto";
import type { StreamEntry } from "../browser.js";
import type { Duration } from "../durations.js";
import { Refused, TaskFailed, TimeoutError } from "../errors.js";
import { parse, stringify } from "../json.js";
import { Message } from "../message.js";
import { faultOf } from "../names.js";
import { only } from "../only.js";
import { validate } from "../schema.js";
import type { LogEntry, StepView, TaskView } from "../views.js";
import type { Action } from "./backend.js";
import type { Outlet } from "./outlet.js";

interface SendOptions {
  idempotencyKey?: string;
}

/** The message alone decides the type, and a value can be left out if that type allows it. */
type Sending<Sent> = undefined extends Sent
  ? [value?: Sent, options?: SendOptions]
  : [value: Sent, options?: SendOptions];

/** A task that has been enqueued. Keep its `id` to find it again later, with `task.handle(id)`. */
export class Handle<Result> {
  readonly #outlet: Outlet;

  /** @internal */
  constructor(id: string, outlet: Outlet) {
    this.id = id;
    this.#outlet = outlet;
  }

  id: string;

  /** Waits, and gives what the handler returned. It throws `TaskFailed`, or `TimeoutError` after `timeout` seconds. */
  async result({ timeout = Infinity }: { timeout?: number } = {}): Promise<Result> {
    const deadline = performance.now() + 1000 * timeout;
    for (;;) {
      const task = await this.#read(Math.max(deadline - performance.now(), 1) / 1000);
      if (task.status === "FINISHED" && task.done) return task.result.at(-1) as Result;
      if (task.done) throw new TaskFailed(task);
      if (performance.now() >= deadline) throw new TimeoutError(`task ${this.id} is still ${task.status}`);
    }
  }

  /** The task as it is now, with its `status`, `progress` and `error`. */
  get(): Promise<TaskView> {
    return this.#read(0);
  }

  /** Stops the task for good. False if it had already ended. */
  async cancel(): Promise<boolean> {
    const { id } = this;
    if (await this.#outlet.backend.cancel(id)) return true;
    await this.#follow();
    return this.id !== id && this.#outlet.backend.cancel(this.id);
  }

  /** Holds the task, once its present step has ended. It throws `Refused` if the task has ended. */
  pause(): Promise<void> {
    return this.#act("pause", (task) => task.status === "PAUSED");
  }

  /** Lets a paused task go on. It throws `Refused` if the task has ended. */
  resume(): Promise<void> {
    return this.#act("resume", (task) => !task.done);
  }

  /** Runs a task that has failed or was cancelled again, from where it stopped. It throws `Refused` for others. */
  async retry(): Promise<void> {
    // A duplicate must not be run.
    await this.#follow();
    return this.#act("retry", () => false);
  }

  async #act(action: Action, isSoAlready: (task: TaskView) => boolean): Promise<void> {
    const { id } = this;
    try {
      await this.#outlet.backend.act(id, action);
    } catch (error) {
      if (!(error instanceof Refused && error.status === 409)) throw error;
      const task = await this.#read(0);
      if (this.id !== id) return this.#act(action, isSoAlready);
      if (!isSoAlready(task)) throw error;
    }
  }

  /**
   * Sends a message for `ctx.receive` or `ctx.first`, which is kept if it comes early. Those with the same `idempotencyKey` count
   * once. It throws `Refused` if the task has ended.
   */
  send<Sent>(message: Message<unknown, Sent>, ...given: Sending<Sent>): Promise<void>;
  send(name: string, value?: unknown, options?: SendOptions): Promise<void>;
  async send(what: string | Message, value?: unknown, options: SendOptions = {}): Promise<void> {
    const { name, schema } = what instanceof Message ? what : { name: what, schema: undefined };
    const { idempotencyKey: key = randomUUID() } = options;
    const fault = faultOf(name);
    if (fault) throw new TypeError(`a message's name ${fault}`);
    if (typeof key !== "string" || !/^(?! )[ -~]{1,255}(?<! )$/.test(key)) {
      throw new TypeError(
        "`idempotencyKey` must be 1 to 255 characters of printable ASCII, with no space at either end",
      );
    }
    const [{ id }, message] = [this, stringify(value)];
    // The schema is shown the value as the receiver's will be: after it has passed through JSON.
    if (schema) {
      await validate(schema, parse(message)).catch((cause) => {
        throw new TypeError(`a bad message for ${name}: ${cause.message}`, { cause });
      });
    }
    try {
      await this.#outlet.backend.send(id, name, message, key);
    } catch (error) {
      if (error instanceof Refused && error.status === 409) await this.#follow();
      if (this.id === id) throw error;
      await this.#outlet.backend.send(this.id, name, message, key);
    }
  }

  /** The steps and waits that are recorded, oldest first. */
  steps(): Promise<StepView[]> {
    return this.#list((id) => this.#outlet.backend.steps(id));
  }

  /** What its handlers have logged, oldest first. */
  logs(): Promise<LogEntry[]> {
    return this.#list((id) => this.#outlet.backend.logs(id));
  }

  /** What the task emits, from its start or after the entry with this id, up to its `end`. */
  async *stream(options: { after?: number | string | null; signal?: AbortSignal } = {}): AsyncGenerator<StreamEntry> {
    const [{ id }, { after, signal }] = [this, only(options, "after", "signal")];
    for await (const entry of this.#outlet.backend.stream(id, after || 0, signal)) {
      if (entry.kind === "end" && !entry.id) await this.#follow();
      if (this.id === id) yield entry;
      else yield* this.stream({ signal });
    }
  }

  /** The last value that the task has given to `ctx.setState`, or null. */
  async state<State = unknown>(): Promise<State | null> {
    const { id } = this;
    const state = await this.#outlet.backend.state(id);
    if (state === null) await this.#follow();
    return this.id === id ? (state as State | null) : this.state();
  }

  /** For a browser. `read` lets it read this task's stream, state and status, and `message` send it messages. */
  async token(options: { ttl?: Duration; scopes?: readonly ("read" | "message")[] } = {}): Promise<string> {
    return this.#outlet.backend.token(this.id, stringify(only(options, "ttl", "scopes")));
  }

  async #list<Item>(read: (id: string) => Promise<Item[]>): Promise<Item[]> {
    const { id } = this;
    const items = await read(id);
    if (!items.length) await this.#follow();
    return this.id === id ? items : read(this.id);
  }

  /** Takes the id of the task that stands for this one, if it is a duplicate. */
  async #follow(): Promise<void> {
    await this.#read(0).catch((error) => {
      // A token may be allowed to act and not to read.
      if (!(error instanceof Refused)) throw error;
    });
  }

  async #read(wait: number): Promise<TaskView> {
    const task = await this.#outlet.backend.get(this.id, wait);
    if (task.status !== "CANCELLED" || task.error?.type !== "duplicate") return task;
    // It was inserted in a transaction while another task had its unique or debounce key, and that one stands for it.
    this.id = (task.error.details as { id: string }).id;
    return this.#read(wait);
  }
}
