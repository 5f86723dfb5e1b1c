/**
 * Agents of the AI SDK that survive a crash. Inside a task, each call of a wrapped model or tool is a step, and the model's
 * text goes to the task's stream. Outside a task they run as usual.
 */
import { running } from "./running.js";
import { Within } from "./steps/within.js";
import type { StepOptions } from "./tasks/context.js";
import { currentContext } from "./worker/context.js";

/** As much of the SDK's own interfaces as this needs, so that it holds for each of their versions. */
interface Part {
  type: string;
  id?: string;
  delta?: string;
  text?: string;
  error?: unknown;
  providerMetadata?: unknown;
}

interface CallOptions {
  abortSignal?: AbortSignal | undefined;
}

interface Model {
  doGenerate(options: never): PromiseLike<{ content: Part[] }>;
  doStream(options: never): PromiseLike<{ stream: unknown }>;
}

type Execute = (input: unknown, options: CallOptions & { toolCallId: string }) => unknown;

export interface ModelOptions extends StepOptions {
  /** Of its steps; "model" by default. Agents that run side by side each need their own. */
  name?: string;
  /** With false, nothing is emitted. */
  stream?: boolean;
}

/** The same model, each of whose calls is a step. */
export function durableModel<Given extends Model>(model: Given, options: ModelOptions = {}): Given {
  if (typeof model?.doStream !== "function") {
    throw new TypeError('`durableModel` takes a model such as `gateway("openai/gpt-5")`, and not its name');
  }
  const { name = "model", stream = true, ...policy } = options;
  const emit = (text: string | undefined) => stream && text && currentContext()?.emit(text);

  async function generate(call: CallOptions) {
    const result = await model.doGenerate(call as never);
    for (const part of result.content) if (part.type === "text") emit(part.text);
    // These are large, and headers may hold secrets.
    const { request: _, response, ...rest } = result as { request?: unknown; response?: object };
    return { ...rest, response: { ...response, headers: undefined, body: undefined } };
  }

  async function collect(call: CallOptions) {
    const parts: Part[] = [];
    for await (const part of (await model.doStream(call as never)).stream as AsyncIterable<Part>) {
      if (part.type === "error") throw part.error;
      if (part.type === "text-delta") emit(part.delta);
      const last = parts.at(-1);
      const goesOn =
        last?.type === part.type && last.id === part.id && !last.providerMetadata && !part.providerMetadata;
      if (goesOn && typeof part.delta === "string") last.delta += part.delta;
      else if (part.type !== "raw") parts.push({ ...part });
    }
    return parts;
  }

  const methods: Record<string | symbol, unknown> = {
    doGenerate: (call: CallOptions) =>
      mayStep() ? step(name, policy, call, generate) : model.doGenerate(call as never),
    async doStream(call: CallOptions) {
      if (!mayStep()) return model.doStream(call as never);
      const parts = await step(name, policy, call, collect);
      const start = (controller: ReadableStreamDefaultController) => {
        for (const part of parts) controller.enqueue(part);
        controller.close();
      };
      return { stream: new ReadableStream({ start }) };
    },
  };
  return new Proxy(model, {
    get: (target, key) => (Object.hasOwn(methods, key) ? methods[key] : Reflect.get(target, key)),
  });
}

/** The same tools, each of whose calls is a step. A tool that has waits or steps of its own must be left out. */
export function durableTools<Tools extends Record<string, object>>(tools: Tools, options: StepOptions = {}): Tools {
  const wrapped = Object.entries(tools).map(([name, tool]) => {
    const own = (tool as { execute?: Execute }).execute?.bind(tool);
    if (!own) return [name, tool];
    const execute: Execute = (input, call) =>
      mayStep()
        ? step(`${name}:${call.toolCallId}`.slice(0, 200), options, call, (call) => lastOf(own(input, call)))
        : own(input, call);
    return [name, { ...tool, execute }];
  });
  return Object.fromEntries(wrapped);
}

/** Steps cannot be nested, so an agent inside a tool is a part of that tool's step. */
function mayStep(): boolean {
  const call = running.getStore();
  return !!call?.context && !(call instanceof Within && call.step);
}

async function step<Call extends CallOptions, Result>(
  name: string,
  options: StepOptions,
  call: Call,
  work: (call: Call) => Promise<Result>,
): Promise<Result> {
  const ctx = running.getStore()?.context as NonNullable<ReturnType<typeof currentContext>>;
  const recorded = await ctx.step(name, options, async () => {
    const abortSignal = call.abortSignal ? AbortSignal.any([call.abortSignal, ctx.signal]) : ctx.signal;
    return packed(await work({ ...call, abortSignal }));
  });
  return unpacked(recorded) as Result;
}

/** A tool may give results on its way, of which the model sees only the last. */
async function lastOf(given: unknown): Promise<unknown> {
  if (typeof given !== "object" || !given || !(Symbol.asyncIterator in given)) return given;
  let last: unknown;
  for await (last of given as AsyncIterable<unknown>);
  return last;
}

function mapped(value: unknown, change: (member: unknown) => unknown): unknown {
  if (Array.isArray(value)) return value.map(change);
  if (typeof value !== "object" || !value || Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, change(member)]));
}

/** The SDK's results have dates, addresses and bytes, which JSON would give back as text. */
function packed(value: unknown): unknown {
  if (value instanceof Date) return { "baton:date": value.toISOString() };
  if (value instanceof URL) return { "baton:url": value.href };
  return value instanceof Uint8Array ? { "baton:bytes": Buffer.from(value).toString("base64") } : mapped(value, packed);
}

function unpacked(value: unknown): unknown {
  const { "baton:date": date, "baton:url": url, "baton:bytes": bytes } = (value ?? {}) as Record<string, string>;
  if (date) return new Date(date);
  if (url) return new URL(url);
  return bytes === undefined ? mapped(value, unpacked) : new Uint8Array(Buffer.from(bytes, "base64"));
}
