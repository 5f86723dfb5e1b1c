/** `baton check` runs the code between a function's steps, and that must change nothing. */
import { Permanent } from "../errors.js";

const IS_CHECKING = Boolean(process.env.BATON_CHECK);

export function refuseChange(): void {
  if (!IS_CHECKING) return;
  const message =
    "it enqueues or changes a task outside any step, which every replay does again. Move that into a step, " +
    "or skip it at start-up when BATON_CHECK is set";
  throw new Permanent(message, { type: "repeats" });
}
