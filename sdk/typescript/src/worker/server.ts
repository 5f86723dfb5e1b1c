/** Serves an application's tasks to an executor, many calls at once. */
import type { ChildProcess } from "node:child_process";
import { subscribe } from "node:diagnostics_channel";
import { describe } from "../describe.js";
import { Permanent } from "../errors.js";
import { parse, stringify } from "../json.js";
import { running, say } from "../running.js";
import type { News, Recorded, Reply } from "../steps/protocol.js";
import type { Registry } from "../tasks/registry.js";
import { Call, type Outcome } from "./call.js";
import type { CallFields } from "./context.js";
import { TaskLogs } from "./logs.js";
import type { Pipes } from "./pipes.js";
import { containErrors } from "./uncaught.js";

const DEFAULT_CONCURRENCY = 32;

type Message =
  | { method: "call"; id: number; params: CallFields }
  | { method: "cancel"; params: { id: number } }
  | { method: "recorded"; params: Reply & { id: number } }
  | { method: "outcome"; params: Recorded & News & { id: number } }
  | { method: "suspend"; params: { id: number } }
  | { method: "ping" };

/** Until the executor closes the pipe. */
export async function serve(registry: Registry, pipes: Pipes): Promise<void> {
  const missing = [...registry.declared].filter((name) => !registry.tasks.has(name)).map((name) => `\`${name}\``);
  if (missing.length) {
    const complaint = `there is no handler for the declared ${missing.join(", ")}; import the file that uses \`implement\``;
    if (!registry.tasks.size) throw complaint;
    say(`warning: ${complaint}`, "warn");
  }
  if (!registry.tasks.size) throw "the application has no tasks; define them with app.task, or import their files";
  const calls = new Map<number, Call>();
  const logs = new TaskLogs();
  pipes.onOutput = logs.write;

  function answer(id: number, outcome: Outcome): void {
    const call = calls.get(id);
    const context = call?.context;
    calls.delete(id);
    if (call) logs.close(call);
    if (typeof outcome !== "string" && outcome.trace) {
      say(`the handler \`${context?.method}\` of task ${context?.taskId} threw ${outcome.trace}`);
    }
    const body =
      typeof outcome === "string" ? `"result":${outcome}` : `"error":${stringify({ ...outcome, trace: undefined })}`;
    pipes.send(`{"jsonrpc":"2.0","id":${id},${body}}`);
  }

  function receive(line: string): void {
    let message: Message;
    try {
      message = parse(line) as Message;
    } catch (error) {
      const { id, params } = JSON.parse(line);
      const failure = new Permanent((error as Error).message, { type: "invalid_params" });
      // With no id of its own, it is an outcome.
      if (id === undefined) calls.get(params.id)?.fail(failure);
      else answer(id, describe(failure));
      return;
    }
    if (message.method === "call") {
      const { id } = message;
      const call = new Call(
        registry,
        message.params,
        (method, params) => pipes.tell(method, stringify({ id, ...params })),
        (method, fields) => pipes.send(`{"jsonrpc":"2.0","method":"${method}","params":{"id":${id},${fields}}}`),
      );
      calls.set(id, call);
      // An older executor does not ask, and would take an entry for a fault.
      if (message.params.logs) logs.open(call);
      call.run(afterThisTurn).then((outcome) => answer(id, outcome));
    } else if (message.method === "recorded") {
      calls.get(message.params.id)?.recorded(message.params);
    } else if (message.method === "outcome") {
      calls.get(message.params.id)?.steps.outcome(message.params);
    } else if (message.method === "suspend") {
      calls.get(message.params.id)?.steps.suspend();
    } else if (message.method === "cancel") {
      calls.get(message.params.id)?.cancel();
    } else if (message.method === "ping") {
      pipes.tell("pong");
    }
  }

  await registry.alive(() => {
    containErrors(calls, () => pipes.tell("retire"));
    noteLeftovers(logs);
    // A supervisor may signal every process at once. The executor then ends this one, once its calls have ended.
    for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => pipes.tell("retire"));
    const { appName, tasks, defaults, schedules } = registry;
    const abilities = {
      concurrency: Number(process.env.BATON_CONCURRENCY) || DEFAULT_CONCURRENCY,
      cancel: true,
      ping: true,
      steps: true,
      waits: true,
      emits: true,
      checks: true,
      logs: pipes.hasLogs,
      batches: [...tasks].filter(([, each]) => each.isBatch).map(([name]) => name),
    };
    const definitions = {
      app_name: appName,
      defaults: Object.fromEntries(defaults),
      schedules: Object.fromEntries(schedules),
      subscriptions: Object.fromEntries(registry.subscriptions),
      on_failure: registry.onFailure,
    };
    pipes.tell("ready", stringify({ methods: [...tasks.keys()], ...abilities, ...definitions }));
    return pipes.read(receive);
  });
}

const waiting: (() => void)[] = [];

/** Node reports an unhandled rejection only after the handler that made it has returned. */
function afterThisTurn(then: () => void): void {
  if (waiting.push(then) > 1) return;
  setImmediate(() => {
    for (const each of waiting.splice(0)) each();
  });
}

/** Notes the processes that a call starts, and the members of `Promise.all`, which run on when one of them rejects. */
function noteLeftovers(logs: TaskLogs): void {
  subscribe("child_process", (message) => {
    const [call, child] = [running.getStore(), (message as { process: ChildProcess }).process];
    if (!call?.isOpen) return;
    child.once("spawn", () => {
      call.tell("child", { pid: child.pid });
      logs.noteChild(child);
    });
  });
  const original = Promise.all;
  Promise.all = function all(this: PromiseConstructor, values: Iterable<unknown>) {
    const call = running.getStore();
    if (call?.isOpen && Array.isArray(values)) {
      for (const value of values) if (value instanceof Promise) call.awaitOnFailure(value);
    }
    return Reflect.apply(original, this, [values]);
  } as typeof Promise.all;
}
