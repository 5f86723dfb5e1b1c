/** The context that a handler is given. */
import { Permanent } from "../errors.js";
import { stringify } from "../json.js";
import { type Cause, running, type Tell } from "../running.js";
import { invalidStep, keyOf } from "../steps/names.js";
import type { Past, Send } from "../steps/protocol.js";
import type { Steps } from "../steps/steps.js";
import type { Context, Durable } from "../tasks/context.js";
import type { TaskLike } from "../tasks/options.js";

/** The params of the worker protocol's `call`. */
export interface CallFields extends Past {
  method: string;
  params: unknown;
  task_id: string;
  job_id: string;
  stage: number;
  attempt: number;
  action: "run" | "revert";
  idempotency_key: string;
  retries?: number;
  last_try?: boolean;
  traceparent?: string;
  reverts?: string;
  result?: unknown;
  failures?: unknown[];
  logs?: boolean;
  stream_room?: number;
  cause?: Cause | undefined;
  parent?: Context["parent"];
  scheduled_at?: string | undefined;
  items?: Pick<CallFields, "task_id" | "job_id" | "attempt" | "idempotency_key" | "retries" | "last_try">[];
}

/** The fields of a call that no executor has sent. */
export function firstCall(method: string, id: string, params: unknown): CallFields {
  const run = { task_id: id, job_id: id, idempotency_key: `${id}-0`, stage: 0, attempt: 1 };
  return { method, params, ...run, action: "run", waits: true, stream_room: Infinity };
}

/** What a context needs of its call. */
interface Owner {
  readonly tell: Tell;
  readonly send?: Send;
  readonly steps: Steps;
}

/** That of the running call, for code that is deep inside a library. There is none outside a call. */
export function currentContext(): Context | undefined {
  const call = running.getStore();
  return call?.isOpen ? (call.context as Context) : undefined;
}

const LARGEST_ENTRY = 1 << 20;
/** What an entry counts for besides its value. A state counts only for this. */
export const ENTRY_COST = 64;
const LONGEST_MESSAGE = 16_000;

/** For each try of a step that has a `timeout`: the signal that aborts with that or with the call. */
const signalsOfSteps = new WeakMap<AbortSignal, AbortSignal>();

export class CallContext implements Context {
  readonly method: string;
  readonly taskId: string;
  readonly jobId: string;
  readonly stage: number;
  attempt: number;
  readonly action: "run" | "revert";
  readonly idempotencyKey: string;
  readonly traceparent: string | undefined;
  retries: number;
  lastTry: boolean;
  readonly result: unknown;
  readonly failures: unknown[];
  readonly group: string | undefined;
  readonly parent: Context["parent"];
  readonly scheduledAt: Date | undefined;
  items: Context["items"];
  cancelled = false;
  readonly #owner: Owner;
  readonly #callKey: string;
  #steps: Steps | undefined;
  /** Made when it is first asked for, since it costs more than the rest of a call. */
  #controller: AbortController | undefined;
  #isAborted = false;
  #streamRoom: number | undefined;

  constructor(call: CallFields, owner: Owner) {
    this.method = call.method;
    this.taskId = call.task_id;
    this.jobId = call.job_id;
    this.stage = call.stage;
    this.attempt = call.attempt;
    this.action = call.action;
    this.idempotencyKey = call.idempotency_key;
    this.traceparent = call.traceparent;
    this.retries = call.retries ?? 0;
    this.lastTry = call.last_try ?? true;
    this.result = call.result;
    this.failures = call.failures ?? [];
    this.group = call.cause?.group;
    this.parent = call.parent;
    this.scheduledAt = call.scheduled_at ? new Date(call.scheduled_at) : undefined;
    this.items = (call.items ?? []).map((item) => ({
      ...{ taskId: item.task_id, jobId: item.job_id, attempt: item.attempt, idempotencyKey: item.idempotency_key },
      ...{ retries: item.retries ?? 0, lastTry: item.last_try ?? true },
    }));
    this.#streamRoom = call.stream_room;
    this.#owner = owner;
    this.#callKey = call.idempotency_key;
  }

  /** One getter for all contexts. With one for each, V8 would keep every call until its next full collection. */
  static readonly #keyOfSteps = {
    get(this: CallContext) {
      const step = this.#steps?.current;
      return step ? keyOf(this.#callKey, step.name) : this.#callKey;
    },
  };

  get #durable(): Steps {
    if (this.#steps) return this.#steps;
    if (this.items.length) throw invalidStep("a batch cannot have steps or waits");
    this.#steps = this.#owner.steps;
    // On the object itself, so that `{ ...ctx }` still has it.
    Object.defineProperty(this, "idempotencyKey", CallContext.#keyOfSteps);
    return this.#steps;
  }

  get step(): Durable["step"] {
    return this.#durable.step;
  }

  get sleep(): Durable["sleep"] {
    return this.#durable.sleep;
  }

  get receive(): Durable["receive"] {
    return this.#durable.receive;
  }

  get call(): Durable["call"] {
    return this.#durable.call;
  }

  get gather(): Durable["gather"] {
    return this.#durable.gather;
  }

  get first(): Durable["first"] {
    return this.#durable.first;
  }

  get patched(): Durable["patched"] {
    return this.#durable.patched;
  }

  get continueAsNew(): Durable["continueAsNew"] {
    return this.#durable.continueAsNew;
  }

  get emit(): Context["emit"] {
    return (value) => this.#output("emit", value);
  }

  get setState(): Context["setState"] {
    return (value) => this.#output("state", value);
  }

  #output(method: "emit" | "state", value: unknown): void {
    if (this.items.length) throw invalidStep("a batch cannot emit, or set a state");
    if (this.#streamRoom === undefined) throw invalidStep("the executor is too old for streams and state; upgrade it");
    const [what, step, type] = [
      method === "emit" ? "the entry" : "the state",
      this.#steps?.current,
      "output_too_large",
    ];
    let text: string;
    try {
      text = stringify(value);
    } catch (cause) {
      throw new Permanent(`${what} cannot pass through JSON: ${(cause as Error).message}`, { type: "invalid_result" });
    }
    // A try that is past its timeout may run on, and must not add to what the next emits.
    if (step?.timedOut?.aborted) return;
    const bytes = Buffer.byteLength(text);
    const size = ENTRY_COST + (method === "emit" ? bytes : 0);
    if (bytes > LARGEST_ENTRY) throw new Permanent(`${what} is larger than the limit of 1 MiB`, { type });
    if (size > this.#streamRoom) {
      throw new Permanent("the task's stream is at its limit; the executor's `max_stream_size` raises it", { type });
    }
    this.#streamRoom -= size;
    this.#owner.send?.(method, `"step":${JSON.stringify(step?.name ?? null)},"value":${text}`);
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#isAborted) this.#controller.abort();
    const timedOut = this.#steps?.current?.timedOut;
    if (!timedOut) return this.#controller.signal;
    const either = signalsOfSteps.get(timedOut) ?? AbortSignal.any([this.#controller.signal, timedOut]);
    signalsOfSteps.set(timedOut, either);
    return either;
  }

  abort(): void {
    this.#isAborted = true;
    this.#controller?.abort();
  }

  // These two are bound, so that a handler can take them out of the context.
  readonly progress = (fraction: number, message = ""): void => {
    const known = Math.min(Math.max(Number(fraction) || 0, 0), 1);
    this.#owner.tell("progress", { fraction: known, message: String(message).slice(0, LONGEST_MESSAGE) });
  };

  readonly spawn = (task: TaskLike): void => {
    const step = this.#steps?.current;
    if (step) {
      throw invalidStep(
        `a subtask that is spawned inside the step \`${step.name}\` would be lost in a replay; use ctx.call`,
      );
    }
    this.#owner.tell("spawn", { task });
  };
}
