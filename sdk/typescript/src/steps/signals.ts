/** What steps and waits throw to unwind a handler. None is a failure. */

/** The function has come to a wait, and will be called again when that is over. Let it pass. */
export class Suspended extends Error {
  override name = "Suspended";

  constructor() {
    super("the function waits, and will be called again; do not catch this");
    overlookSignals();
  }
}

/** The call is cancelled, or its handler has ended. It has the name of what `ctx.signal` aborts with. */
export class Stopped extends Error {
  override name = "AbortError";

  constructor(message: string) {
    super(message);
    overlookSignals();
  }
}

/** The task has been cancelled, and has the option `cleanup`. Steps and waits in a `catch` or a `finally` still work. */
export class Cancelled extends Error {
  override name = "Cancelled";

  constructor(message = "the task is cancelled") {
    super(message);
    overlookSignals();
  }
}

let isOverlooking = false;

/**
 * A signal also rejects each promise that the handler has made from a wait, and it may never come to await those. A
 * listener could not keep that from the application's own listeners, or from a test runner's.
 */
function overlookSignals(): void {
  if (isOverlooking) return;
  isOverlooking = true;
  const overlooked = new WeakSet<object>();
  const emit = process.emit;
  process.emit = function (this: NodeJS.Process, ...given: [string, object, object]): boolean {
    const [event, first, second] = given;
    if (event === "rejectionHandled" && overlooked.has(first)) return true;
    if (event !== "unhandledRejection" || !isSignal(first)) return Reflect.apply(emit, this, given);
    overlooked.add(second);
    return true;
  } as typeof process.emit;
}

function isSignal(error: unknown): boolean {
  try {
    return error instanceof Suspended || error instanceof Stopped || error instanceof Cancelled;
  } catch {
    // A proxy can throw even here.
    return false;
  }
}
