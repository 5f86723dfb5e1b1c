/** Tells from the stack what is making a promise, which V8's promise hooks do not say. */

export interface Maker {
  /** The built-in function, such as "then", "race" or "Promise". It is "" for an async function and for `await`. */
  builtIn: string;
  /** It is the `then` with which `Promise.all` or one of its kin subscribes to a member. */
  isForMember: boolean;
  /** Whose code asked for it. It is nobody's when a promise follows another that it was resolved with. */
  code: "application" | "library" | "nobody";
  /** Where the async function is defined, if there is no `builtIn`. */
  site: number;
}

export const COMBINATORS = new Set(["all", "allSettled", "race", "any"]);

const UNKNOWN: Maker = { builtIn: "unknown", isForMember: false, code: "application", site: 0 };
const asFrames = (_: Error, frames: NodeJS.CallSite[]) => frames;

function framesBelow(hook: (...given: never[]) => void): NodeJS.CallSite[] {
  const { stackTraceLimit, prepareStackTrace } = Error;
  const holder: { stack?: unknown } = {};
  // `Reflect.set` does not throw where `Error` is frozen.
  Reflect.set(Error, "stackTraceLimit", 4);
  Reflect.set(Error, "prepareStackTrace", asFrames);
  try {
    Error.captureStackTrace(holder, hook);
    const frames: NodeJS.CallSite[] = Array.isArray(holder.stack) ? holder.stack : [];
    // Where there are several hooks, Node calls them from a function of its own.
    return frames[0]?.getFileName() === "node:internal/promise_hooks" ? frames.slice(1) : frames;
  } finally {
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
    Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  }
}

const isBuiltIn = (frame: NodeJS.CallSite) => frame.getLineNumber() === null;

export function makerBelow(hook: (...given: never[]) => void): Maker {
  const frames = framesBelow(hook);
  const [top, next] = frames;
  if (!top) return UNKNOWN;
  if (!isBuiltIn(top)) {
    const { getEnclosingLineNumber, getEnclosingColumnNumber } = top as unknown as Record<string, () => number>;
    const site = (getEnclosingLineNumber?.call(top) ?? 0) * 2 ** 26 + (getEnclosingColumnNumber?.call(top) ?? 0);
    return { builtIn: "", isForMember: false, code: codeOf(top), site };
  }
  const builtIn = top.getFunctionName() || "unknown";
  const isForMember = builtIn === "then" && !!next && isBuiltIn(next) && COMBINATORS.has(next.getFunctionName() ?? "");
  const caller = frames.find((frame) => !isBuiltIn(frame));
  return { builtIn, isForMember, code: caller ? codeOf(caller) : "nobody", site: 0 };
}

function codeOf(frame: NodeJS.CallSite): Maker["code"] {
  const file = frame.getFileName() ?? "";
  // The first is a function that waits for this microtask, and the second is what runs the microtasks.
  if ((frame as { isAsync?(): boolean }).isAsync?.() || file === "node:internal/process/task_queues") return "nobody";
  return file.startsWith("node:") || /[\\/]node_modules[\\/]/.test(file) ? "library" : "application";
}
