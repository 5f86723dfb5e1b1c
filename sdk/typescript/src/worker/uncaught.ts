/** Decides which call is to blame for an error that nothing catches, where Node would end the process. */
import { Socket } from "node:net";
import { traceOf } from "../describe.js";
import { type Running, running, say } from "../running.js";

/** `calls` has those that are not answered yet. `retire` asks for this process to be replaced. */
export function containErrors(calls: ReadonlyMap<number, Running>, retire: () => void): void {
  disownSocketData();

  process.on("unhandledRejection", (error) => {
    const origin = running.getStore();
    if (origin?.isOpen) origin.fail(error);
    else if (isInSocket(origin) && origin.opener?.isOpen && calls.size === 1) origin.opener.fail(error);
    else if (!isExpected(error)) log(error);
  });

  process.on("uncaughtException", (error) => {
    const origin = running.getStore();
    // Its signal has set this off, and stopping one call must harm no other.
    if (origin?.isOpen && origin.isStopping) return origin.fail(error);
    if (isExpected(error)) return;
    const mayBeOfOpenCall = origin?.isOpen || isInSocket(origin);
    if (mayBeOfOpenCall && calls.size > 1) {
      // A pool or an emitter runs one call's callback in another's context. The executor finds out by running each alone.
      say(`an exception was not caught, so each of ${calls.size} calls runs again alone: ${traceOf(error)}`);
      process.exit(1);
    }
    // What was half done when it was thrown may be shared by all calls.
    retire();
    const [only] = calls.values();
    if (mayBeOfOpenCall && only) only.fail(error);
    else log(error);
  });
}

type Origin = ReturnType<typeof running.getStore>;

const isInSocket = (origin: Origin) => origin !== undefined && "opener" in origin;

/** A socket keeps the context of the call that opened it, though a pool goes on to lend it to others. */
function disownSocketData(): void {
  const emit = Socket.prototype.emit;
  Socket.prototype.emit = function (this: Socket, ...given: unknown[]): boolean {
    if (given[0] !== "data" && given[0] !== "readable") return Reflect.apply(emit, this, given);
    const origin = running.getStore();
    const inSocket = isInSocket(origin) ? origin : ({ isOpen: false, opener: origin, socket: this } as const);
    return running.run(inSocket, () => Reflect.apply(emit, this, given));
  };
}

/** Work that a call left behind has been stopped by its signal, as intended. */
function isExpected(error: unknown): boolean {
  const hasEnded = running.getStore()?.context !== undefined && !running.getStore()?.isOpen;
  return hasEnded && (error as Error | undefined)?.name === "AbortError";
}

function log(error: unknown): void {
  const context = running.getStore()?.context;
  const when = context
    ? `after the handler \`${context.method}\` of task ${context.taskId} had ended`
    : "and no call is known to be its cause";
  say(`an error was not caught, ${when}: ${traceOf(error)}`);
}
