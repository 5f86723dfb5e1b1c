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

/** Where an application's tasks go: to a manager, or in a test to a list. */
export interface Backend {
  /** Stores all or none, and gives the id that stands for each. */
  submit(tasks: string[]): Promise<string[]>;
  /** Gives the task as soon as it is done, or as it is after `wait` seconds. */
  get(id: string, wait: number): Promise<TaskView>;
  /** False if it had already ended. */
  cancel(id: string): Promise<boolean>;
}
