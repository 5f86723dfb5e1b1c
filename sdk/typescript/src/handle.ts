import type { TaskView } from "./backend.js";
import { TaskFailed, TimeoutError } from "./errors.js";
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
      const task = await this.#outlet.backend.get(this.id, Math.max(deadline - performance.now(), 1) / 1000);
      if (task.status === "FINISHED" && task.done) return task.result.at(-1) as Result;
      if (task.status === "CANCELLED" && task.error?.type === "duplicate") {
        // It was inserted in a transaction while another task had its unique key, and that one stands for it.
        this.id = (task.error.details as { id: string }).id;
      } else if (task.done) {
        throw new TaskFailed(task);
      } else if (performance.now() >= deadline) {
        throw new TimeoutError(`task ${this.id} is still ${task.status}`);
      }
    }
  }

  /** The task as it is now, with its `status`, `progress` and `error`. */
  get(): Promise<TaskView> {
    return this.#outlet.backend.get(this.id, 0);
  }

  /** Stops the task for good. False if it had already ended. */
  cancel(): Promise<boolean> {
    return this.#outlet.backend.cancel(this.id);
  }
}
