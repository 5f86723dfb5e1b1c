import type { StreamEntry } from "../browser.js";
import type { LogEntry, StepView, TaskView } from "../views.js";

export type Action = "pause" | "resume" | "retry";

export interface Page {
  tasks?: unknown[];
  schedules?: unknown[];
  next: string | null;
}

/** Where an application's tasks go: to a manager, or in a test to a list. */
export interface Backend {
  /** Stores all or none, and gives the id that stands for each. */
  submit(tasks: string[], hasGivenIds: boolean): Promise<string[]>;
  /** Gives the task as soon as it is done, or as it is after `wait` seconds. */
  get(id: string, wait: number): Promise<TaskView>;
  /** False if it had already ended. */
  cancel(id: string): Promise<boolean>;
  /** `message` is JSON. Those with the same `key` count once. */
  send(id: string, name: string, message: string, key: string): Promise<void>;
  steps(id: string): Promise<StepView[]>;
  logs(id: string): Promise<LogEntry[]>;
  stream(id: string, after: number | string, signal: AbortSignal | undefined): AsyncIterable<StreamEntry>;
  state(id: string): Promise<unknown>;
  /** `request` is JSON. */
  token(id: string, request: string): Promise<string>;
  act(id: string, action: Action): Promise<void>;
  page(what: "tasks" | "schedules", query: Record<string, string>): Promise<Page>;
  /** `event` is JSON. It has its id, so it is safe to repeat. */
  publish(event: string): Promise<void>;
  /** A request under /v1/schedules. */
  schedule(method: string, id: string, action: string, body: string | undefined): Promise<unknown>;
}
