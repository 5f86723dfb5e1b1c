import type { TaskView } from "./backend.js";
import { Refused, TaskFailed, TimeoutError } from "./errors.js";
import type { Outlet } from "./outlet.js";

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
    await this.#read(0).catch((error) => {
      // A token may be allowed to cancel and not to read.
      if (!(error instanceof Refused)) throw error;
    });
    return this.id !== id && this.#outlet.backend.cancel(this.id);
  }

  async #read(wait: number): Promise<TaskView> {
    const task = await this.#outlet.backend.get(this.id, wait);
    if (task.status !== "CANCELLED" || task.error?.type !== "duplicate") return task;
    // It was inserted in a transaction while another task had its unique key, and that one stands for it.
    this.id = (task.error.details as { id: string }).id;
    return this.#read(wait);
  }
}
