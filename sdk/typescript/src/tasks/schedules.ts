/** Schedules that an application makes while it runs, such as one for each customer. */

import { Handle } from "../client/handle.js";
import type { Outlet } from "../client/outlet.js";
import { Refused } from "../errors.js";
import { stringify } from "../json.js";
import { only } from "../only.js";
import type { Schedule } from "../views.js";
import { listed, queryOf } from "./pages.js";
import { Prepared } from "./task.js";

/** `app.schedules`. */
export class Schedules {
  readonly #outlet: Outlet;

  /** @internal */
  constructor(outlet: Outlet) {
    this.#outlet = outlet;
  }

  /** Makes the schedule, or changes it. A run that is under way ends as it began, and a pause stays. */
  async put(id: string, task: Prepared<unknown>, timing: { cron: string; timezone?: string }): Promise<Schedule> {
    if (!(task instanceof Prepared)) throw new TypeError("expected what `task.prepare(input)` gives");
    const { cron, timezone } = only(timing, "cron", "timezone");
    if (typeof cron !== "string") throw new TypeError('a schedule needs its times, as in { cron: "0 9 * * 1" }');
    await task.check();
    return this.#call("PUT", id, "", `${stringify({ cron, timezone }).slice(0, -1)},"task":${task.scheduled()}}`);
  }

  /** It throws `Refused`, with the status 404, if there is none. */
  get(id: string): Promise<Schedule> {
    return this.#call("GET", id);
  }

  /** Oldest first. */
  async list(filters: { group?: string; appName?: string } = {}): Promise<Schedule[]> {
    const [found, query]: [Schedule[], Record<string, string>] = [[], queryOf(filters, ["group", "appName"])];
    for await (const each of listed<Schedule>(this.#outlet.backend, "schedules", query)) found.push(each);
    return found;
  }

  /** It starts no more runs. One that is under way ends as usual. */
  pause(id: string): Promise<Schedule> {
    return this.#call("POST", id, "pause");
  }

  /** It goes on from its next time. */
  resume(id: string): Promise<Schedule> {
    return this.#call("POST", id, "resume");
  }

  /** Runs it once now, as a task of its own, and leaves its next time alone. */
  async trigger(id: string): Promise<Handle<unknown>> {
    return new Handle((await this.#call("POST", id, "trigger")).id, this.#outlet);
  }

  /** Removes it, if it is there. A run that is under way ends as usual. */
  async delete(id: string): Promise<void> {
    await this.#call("DELETE", id).catch((error) => {
      if (!(error instanceof Refused && error.status === 404)) throw error;
    });
  }

  async #call(method: string, id: string, action = "", body?: string): Promise<Schedule> {
    if (typeof id !== "string" || !id) throw new TypeError(`a schedule's id is text, and not ${String(id) || '""'}`);
    return (await this.#outlet.backend.schedule(method, id, action, body)) as Schedule;
  }
}
