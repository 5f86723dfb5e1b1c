/** The context of a handler that is called directly, outside any task. Its steps just run. */
import { CallContext, type CallFields } from "../context.js";
import { type Host, Steps } from "./steps.js";

export function detached(call: CallFields): CallContext {
  const nothing = () => {};
  const tell = (what: string) => {
    if (what !== "spawn") return;
    throw new Error(`\`${call.method}\` was called directly, so there is no task to add a subtask to`);
  };
  const context: CallContext = new CallContext(call, { tell, makeSteps: () => new Steps(host) });
  const host: Host = {
    context,
    tell,
    isOpen: false,
    isStopping: false,
    record: undefined,
    fail: nothing,
    awaitOnFailure: nothing,
    abandon: nothing,
  };
  return context;
}
