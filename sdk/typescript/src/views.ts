/** A task as the HTTP API shows it. */
export interface TaskView {
  id: string;
  status: string;
  done: boolean;
  result: unknown[];
  error: { type: string; message: string; details?: unknown } | null;
  retries: number;
  /** How often it has been sent out. */
  attempt: number;
  /** Those that are open, in the order of opening. */
  waits: WaitView[];
  unread_messages: number;
  /** The task that has its order key, while that is another. */
  blocked_by?: string;
  [field: string]: unknown;
}

/** An open wait, which ends with the first of its sides. `subtasks` is how many have not ended. */
export interface WaitView {
  name: string | null;
  since: string;
  sides: {
    name: string | null;
    message: string | null;
    event?: { name: string; key?: string };
    until: string | null;
    subtasks: number | null;
  }[];
}

/** How a step or a wait has ended, if not with a result. */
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

/** A schedule as the HTTP API shows it. */
export interface Schedule {
  id: string;
  app_name: string | null;
  group: string | null;
  cron: string;
  timezone: string;
  paused: boolean;
  status: string;
  next_run: string | null;
  last_run: {
    job_id: string;
    status: string;
    started_at: string | null;
    finished_at: string;
    error: RecordedError | null;
  } | null;
  task: Record<string, unknown>;
}

/** What a handler of `app.onFailure` is given. `params` is null if it is larger than 1 MiB. */
export interface FailedTask {
  id: string;
  method: string;
  params: unknown;
  error: RecordedError;
}
