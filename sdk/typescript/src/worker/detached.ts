/** The context of a handler that is called directly, outside any task. Its steps just run. */
import { Habits } from "../steps/habits.js";
import type { Host } from "../steps/protocol.js";
import { Steps } from "../steps/steps.js";
import { CallContext, type CallFields } from "./context.js";

export function detached(call: CallFields): CallContext {
  const nothing = () => {};
  const tell = (what: string) => {
    if (what !== "spawn") return;
    throw new Error(`\`${call.method}\` was called directly, so there is no task to add a subtask to`);
  };
  const context: CallContext = new CallContext(call, {
    tell,
    get steps() {
      return new Steps(host, call, new Habits(false));
    },
  });
  const host: Host = {
    context,
    tell,
    isOpen: false,
    isStopping: false,
    hasHandlerBegun: true,
    send: undefined,
    retryOn: undefined,
    warn: nothing,
    fail: nothing,
    awaitOnFailure: nothing,
    abandon: nothing,
  };
  return context;
}
