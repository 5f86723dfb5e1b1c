/** All that an application defines, as a worker or a test needs it. */
import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { ErrorClass } from "../errors.js";
import type { Context } from "./context.js";
import type { Fields } from "./options.js";

export interface Definition {
  handler(input: unknown, ctx: Context): unknown;
  schema: StandardSchemaV1 | undefined;
  retryOn: readonly ErrorClass[] | undefined;
  /** Its handler takes a list, and its schema is that of one item. */
  isBatch?: boolean;
}

/** It sets up, and may return a function that tears down. */
export type Lifespan = () => unknown;
export type Middleware = (ctx: Context, next: () => Promise<unknown>) => unknown;

export class Registry {
  readonly tasks = new Map<string, Definition>();
  /** By task name: the options that its definition gives, where it gives any. */
  readonly defaults = new Map<string, Fields>();
  /** By task name: its `cron`. */
  readonly schedules = new Map<string, string>();
  /** By event name: the tasks that it starts. */
  readonly subscriptions = new Map<string, { method: string }[]>();
  readonly onFailure: { method: string }[] = [];
  /** The names of those that are declared apart from their handlers. */
  readonly declared = new Set<string>();
  readonly lifespans: Lifespan[] = [];
  readonly middleware: Middleware[] = [];

  constructor(readonly appName: string) {}

  /** Runs `work` inside the lifespans, which end in the reverse order. */
  async alive(work: () => Promise<void>, from = 0): Promise<void> {
    const lifespan = this.lifespans[from];
    if (!lifespan) return work();
    const tearDown = await lifespan();
    try {
      await this.alive(work, from + 1);
    } finally {
      if (typeof tearDown === "function") await tearDown();
    }
  }
}
