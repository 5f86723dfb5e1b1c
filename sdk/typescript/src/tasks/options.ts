/** A task's options. Each is the camel case of the task field that it sets. */

import type { Connection } from "../client/transaction.js";
import type { Duration } from "../durations.js";

/** What `task.prepare` gives, or a task as the HTTP API takes it. */
export type TaskLike = { toJSON(): unknown } | Record<string, unknown>;

/** The task waits until no other with its `key` has been enqueued for `period`, but no longer than `maxWait`. */
export interface Debounce {
  key: string;
  period: Duration;
  maxWait?: Duration;
}

/** At most `count` attempts start in any `per`. */
export interface RateLimit {
  count: number;
  per: Duration;
}

/** A call is made when `size` items with one `key` are due, or the oldest has been for `wait`. */
export interface Batch {
  size: number;
  wait?: Duration;
  key?: string;
}

/** Those that a task's definition can have. */
export interface Policy {
  maxRetries?: number;
  retryDelay?: Duration;
  maxExecTimeout?: Duration;
  /** How long it may wait while its application has no worker. By default it is "never". */
  queueTimeout?: Duration | "never";
  maxRestarts?: number;
  reclaimDelay?: Duration;
  restartPolicy?: "CURRENT" | "FIRST";
  onResume?: "rerun" | "revert";
  priority?: number;
  group?: string;
  delay?: Duration;
  cron?: string;
  timezone?: string;
  enabled?: boolean;
  uniqueKey?: string;
  concurrencyKey?: string;
  concurrencyLimit?: number;
  /** Tasks with one key run one at a time, in the order of submission, through retries and waits. */
  orderKey?: string;
  rateKey?: string;
  rateLimit?: RateLimit;
  expires?: Duration | Date;
  debounce?: Debounce;
  retention?: Duration;
  failureRetention?: Duration;
  /** How long a durable function that waits stays in its process, to go on from there with no replay. */
  linger?: Duration;
  /** How long a durable function that is cancelled has to tidy up. */
  cleanup?: Duration;
  system?: boolean;
  notify?: boolean;
  userId?: string;
  description?: string;
  meta?: unknown;
  kws?: Record<string, unknown>;
  type?: string;
  isResult?: boolean;
  onSuccess?: TaskLike;
  onFailure?: TaskLike;
}

export interface EnqueueOptions extends Policy {
  id?: string;
  appName?: string;
  nextRun?: Date | number | string;
  dependsOn?: readonly (string | { id: string })[];
  nextTask?: string | { id: string };
  traceparent?: string;
  /** For a task of `app.batch`, most often its `key`. */
  batch?: Partial<Batch>;
  /** Enqueues in this client's open transaction, on the manager's database. */
  connection?: Connection;
}

export type Fields = Record<string, unknown>;

const names = (text: string) => text.trim().split(/\s+/);
const POLICY = names(`
  maxRetries retryDelay maxExecTimeout maxRestarts reclaimDelay restartPolicy onResume priority group delay cron timezone
  enabled uniqueKey concurrencyKey concurrencyLimit retention system notify userId description meta kws type isResult
  onSuccess onFailure rateKey rateLimit expires debounce failureRetention linger cleanup queueTimeout orderKey batch`);
const FOR_ONE_TASK = names("id appName nextRun dependsOn nextTask traceparent");
export const snakeCase = (name: string) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
const FIELDS = new Map([...POLICY, ...FOR_ONE_TASK].map((name) => [name, snakeCase(name)]));
const BULLMQ_NAMES = new Map(
  Object.entries({ attempts: "maxRetries", backoff: "retryDelay", jobId: "id", repeat: "cron", limiter: "rateLimit" }),
);

const idOf = (task: unknown) => (typeof task === "object" && task && "id" in task ? task.id : task);

function debounceFields({ key, period, maxWait, ...others }: Debounce): Fields {
  const [other] = Object.keys(others);
  if (other) throw new TypeError(`\`debounce\` has \`key\`, \`period\` and \`maxWait\`, and no \`${other}\``);
  return { key, period, max_wait: maxWait };
}

/** `base`, with `options` in place of those that it has. */
export function toFields(base: Fields, options: Omit<EnqueueOptions, "connection">, isDefinition = false): Fields {
  // These two say the same thing, so either one replaces both.
  const isTimed = options.delay !== undefined || options.nextRun !== undefined;
  const fields: Fields = isTimed ? { ...base, delay: undefined, next_run: undefined } : { ...base };
  for (const [name, value] of Object.entries(options)) {
    const field = FIELDS.get(name);
    if (!field) {
      const near = BULLMQ_NAMES.get(name) ?? [...FIELDS].find(([, each]) => each === name)?.[0];
      throw new TypeError(`unknown option \`${name}\`${near ? `; did you mean \`${near}\`?` : ""}`);
    }
    if (isDefinition && FOR_ONE_TASK.includes(name)) {
      throw new TypeError(`\`${name}\` belongs to one task, so give it to \`enqueue\``);
    }
    if (value === null && (base[field] ?? null) !== null) {
      // The manager would fill it in again from the definition.
      throw new TypeError(`\`${name}\` can be given another value, but cannot be cleared`);
    }
    if (value !== undefined) fields[field] = value;
  }
  if (Array.isArray(options.dependsOn)) fields.depends_on = options.dependsOn.map(idOf);
  if (options.nextTask) fields.next_task = idOf(options.nextTask);
  if (options.debounce && typeof options.debounce === "object") fields.debounce = debounceFields(options.debounce);
  if (options.batch && base.batch) fields.batch = { ...base.batch, ...options.batch };
  return fields;
}
