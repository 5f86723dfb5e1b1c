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
