/** The backend that talks to a manager, and outlasts its restarts. */
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { LiveTask, RequestRefused, type StreamEntry } from "../browser.js";
import { Refused, TimeoutError, Unreachable } from "../errors.js";
import { parse } from "../json.js";
import { say } from "../running.js";
import type { LogEntry, StepView, TaskView } from "../views.js";
import type { Action, Backend, Page } from "./backend.js";
import { Http } from "./http.js";
import { LONGEST_TIMER, Turns } from "./turns.js";

/** What the manager takes in one request, less a margin for the commas. */
const MOST_TASKS = 10_000;
const MOST_BYTES = 60 << 20;
/** Waits take turns on this many connections, so ten thousand of them need no more. */
const WAITS_AT_ONCE = 64;
/** Past a caller's timeout, the manager has this long to answer. */
const ANSWER_GRACE_MS = 750;
/** The manager need not look for other tasks with these ids. */
const GENERATED_IDS = { "baton-generated-ids": "true" };

interface Submission {
  tasks: string[];
  bytes: number;
  hasGivenIds: boolean;
  deadline: number;
  resolve(ids: string[]): void;
  reject(error: unknown): void;
}

/** Splits a list into runs that each fit a request. */
export function inRequests<T>(items: T[], measure: (item: T) => [count: number, bytes: number]): T[][] {
  const requests: T[][] = [];
  let [count, bytes] = [Infinity, 0];
  for (const item of items) {
    const [more, size] = measure(item);
    if (count + more > MOST_TASKS || bytes + size > MOST_BYTES) {
      requests.push([]);
      [count, bytes] = [0, 0];
    }
    requests.at(-1)?.push(item);
    [count, bytes] = [count + more, bytes + size];
  }
  return requests;
}

/** One request that submits is under way at a time, and all that arrives meanwhile shares the next. */
export class Manager implements Backend {
  readonly #http: Http;
  readonly #retryFor: number;
  #waiting: Submission[] = [];
  #isSending = false;
  readonly #turns = new Turns(WAITS_AT_ONCE);
  readonly #lastLooks = new Turns(8);

  constructor(url: string | undefined, token: string | undefined, retryFor: number) {
    this.#http = new Http(url, token);
    this.#retryFor = retryFor;
  }

  submit(tasks: string[], hasGivenIds: boolean): Promise<string[]> {
    return new Promise((resolve, reject) => {
      const bytes = tasks.reduce((sum, task) => sum + Buffer.byteLength(task), 0);
      const deadline = performance.now() + 1000 * this.#retryFor;
      this.#waiting.push({ tasks, bytes, hasGivenIds, deadline, resolve, reject });
      if (!this.#isSending) queueMicrotask(() => this.#sendAll());
      this.#isSending = true;
    });
  }

  async #sendAll(): Promise<void> {
    while (this.#waiting.length) {
      const requests = inRequests(this.#waiting.splice(0), (each) => [each.tasks.length, each.bytes]);
      for (const batch of requests) await this.#send(batch);
    }
    this.#isSending = false;
  }

  async #send(all: Submission[]): Promise<void> {
    for (let [batch, tries] = [all, 0]; batch.length; tries++) {
      try {
        const body = `[${batch.flatMap((each) => each.tasks).join(",")}]`;
        const headers = batch.some((each) => each.hasGivenIds) ? undefined : GENERATED_IDS;
        const { ids } = (await this.#http.request("POST", "/tasks", body, { headers })) as { ids: string[] };
        for (const each of batch) each.resolve(ids.splice(0, each.tasks.length));
        return;
      } catch (error) {
        if (error instanceof Refused && batch.length > 1) {
          // A request is all or nothing, and one caller's bad task must not fail the others.
          for (const each of batch) await this.#send([each]);
          return;
        }
        // Each task has its id, so a request that did arrive is not carried out twice.
        const now = error instanceof Unreachable ? performance.now() : Infinity;
        for (const each of batch) if (now >= each.deadline) each.reject(error);
        batch = batch.filter((each) => now < each.deadline);
        if (batch.length) await this.#pause(tries, error);
      }
    }
  }

  /** A `wait` is also a deadline, soon after which it throws `TimeoutError` if the manager is silent. */
  async get(id: string, wait: number): Promise<TaskView> {
    const deadline = performance.now() + 1000 * wait;
    const release = await this.#turn(wait);
    const signal = wait && wait < LONGEST_TIMER ? stopAt(deadline + ANSWER_GRACE_MS) : undefined;
    try {
      const left = Math.max(deadline - performance.now(), 0) / 1000;
      const turn = Math.min(left, this.#turns.size ? 0.05 : 1);
      const ask = () =>
        this.#http.request("GET", `${path(id)}?wait=${turn.toFixed(3)}`, undefined, { wait: turn, signal });
      return (await this.#retry(ask, wait || Infinity, signal && deadline)) as TaskView;
    } catch (cause) {
      if (!signal?.aborted) throw cause;
      throw new TimeoutError(`the manager has not said in time whether task ${id} is done`, { cause });
    } finally {
      signal?.stop();
      release();
    }
  }

  /** Waits for one of the connections. A wait whose time runs out first only looks, and has a few others for that. */
  async #turn(wait: number): Promise<() => void> {
    if (await this.#turns.take(wait || Infinity)) return () => this.#turns.release();
    await this.#lastLooks.take(Infinity);
    return () => this.#lastLooks.release();
  }

  async cancel(id: string): Promise<boolean> {
    try {
      await this.#repeat("POST", `${path(id)}/cancel`);
      return true;
    } catch (error) {
      if (error instanceof Refused && error.status === 409) return false;
      throw error;
    }
  }

  async send(id: string, name: string, message: string, key: string): Promise<void> {
    await this.#repeat("POST", `${path(id)}/message?name=${encodeURIComponent(name)}`, message, key);
  }

  async steps(id: string): Promise<StepView[]> {
    return ((await this.#repeat("GET", `${path(id)}/steps`)) as { steps: StepView[] }).steps;
  }

  async logs(id: string): Promise<LogEntry[]> {
    return ((await this.#repeat("GET", `${path(id)}/logs`)) as { logs: LogEntry[] }).logs;
  }

  async *stream(id: string, after: number | string, signal: AbortSignal | undefined): AsyncGenerator<StreamEntry> {
    const { url, token } = this.#http;
    try {
      yield* new LiveTask({ url, id, token }).stream({ after, signal, retryFor: this.#retryFor, parse });
    } catch (cause) {
      if (cause instanceof RangeError) throw cause;
      if (cause instanceof RequestRefused && cause.status < 500) throw new Refused(cause.status, cause.message);
      throw new Unreachable(`no answer from the manager at ${url}: ${(cause as Error).message}`, { cause });
    }
  }

  async state(id: string): Promise<unknown> {
    return ((await this.#repeat("GET", `${path(id)}/state`)) as { state: unknown }).state;
  }

  async token(id: string, request: string): Promise<string> {
    return ((await this.#repeat("POST", `${path(id)}/token`, request)) as { token: string }).token;
  }

  async act(id: string, action: Action): Promise<void> {
    await this.#repeat("POST", `${path(id)}/${action}`);
  }

  async page(what: string, query: Record<string, string>): Promise<Page> {
    return (await this.#repeat("GET", `/${what}?${new URLSearchParams(query)}`)) as Page;
  }

  async publish(event: string): Promise<void> {
    await this.#repeat("POST", "/publish", event);
  }

  schedule(method: string, id: string, action: string, body: string | undefined): Promise<unknown> {
    return this.#repeat(method, `/schedules/${encodeURIComponent(id)}${action && `/${action}`}`, body, randomUUID());
  }

  #repeat(method: string, rest: string, body?: string, key?: string): Promise<unknown> {
    const headers = key ? { "idempotency-key": key } : undefined;
    return this.#retry(() => this.#http.request(method, rest, body, { headers }), Infinity);
  }

  async #retry(request: () => Promise<unknown>, seconds: number, latest = Infinity): Promise<unknown> {
    let deadline: number | undefined;
    for (let tries = 0; ; tries++) {
      try {
        return await request();
      } catch (error) {
        deadline ??= Math.min(performance.now() + 1000 * Math.min(seconds, this.#retryFor), latest);
        if (!(error instanceof Unreachable) || performance.now() >= deadline) throw error;
        await this.#pause(tries, error);
      }
    }
  }

  #pause(tries: number, error: unknown): Promise<void> {
    // The first failure may only be a kept connection that the server had closed.
    if (tries === 1)
      say(`${error}. Trying again for up to ${this.#retryFor} s; is \`baton dev\` or a manager running?`, "warn");
    return sleep(Math.min(10 * 2 ** tries, 500));
  }
}

const path = (id: string) => `/tasks/${encodeURIComponent(id)}`;

/** It gives even a time that has passed a moment, for one request. */
function stopAt(time: number): AbortSignal & { stop(): void } {
  const controller = new AbortController();
  const timer = setTimeout(() => controller.abort(), Math.max(time - performance.now(), ANSWER_GRACE_MS / 3));
  return Object.assign(controller.signal, { stop: () => clearTimeout(timer) });
}
