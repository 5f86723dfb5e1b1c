/** A task as the HTTP API shows it. */
export interface TaskView {
  id: string;
  status: string;
  done: boolean;
  result: unknown[];
  error: { type: string; message: string; details?: unknown } | null;
  retries: number;
  [field: string]: unknown;
}

/** How a wait has ended, if not with a result. */
export interface RecordedError {
  type: string;
  message: string;
  details?: unknown;
}

/** A recorded step or wait, as the HTTP API shows it. */
export interface StepView {
  name: string;
  stage: number;
  result: unknown;
  error: RecordedError | null;
  started_at: string;
  finished_at: string;
}

/** One thing that a handler has logged, as the HTTP API shows it. */
export interface LogEntry {
  at: string;
  level: "debug" | "info" | "warning" | "error";
  stage: number;
  attempt: number;
  message: string;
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
}
