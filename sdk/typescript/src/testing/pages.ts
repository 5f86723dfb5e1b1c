/** Filters and pages of a list, in a test. */
import type { Page } from "../client/backend.js";
import { stringify } from "../json.js";
import type { TaskView } from "../views.js";
import { type Clock, millisOf } from "./clock.js";

/** A duration stands for that long ago. */
const dateOf = (text: string, clock: Clock) =>
  /^\d{4}-/.test(text) ? Date.parse(text) : clock.dateOf() - millisOf(text);

function fits(shown: TaskView, name: string, wanted: string, clock: Clock): boolean {
  const { id, commands, kws, meta, description, error } = shown;
  const isAfter = (time: unknown) => Date.parse(String(time)) >= dateOf(wanted, clock);
  if (name === "status") return wanted.toUpperCase().split(",").includes(shown.status);
  if (name === "after" || name === "before") return isAfter(shown.created_at) === (name === "after");
  if (name === "failed_after") return !!error && isAfter(shown.finished_at ?? shown.queued_at);
  if (name === "method") return (commands as { method: string }[])[0]?.method === wanted;
  if (name !== "q") return (name === "error_type" ? error?.type : shown[name]) === wanted;
  return stringify([id, commands, kws, meta, description, error]).toLowerCase().includes(wanted.toLowerCase());
}

export function pageOf(what: string, all: object[], query: Record<string, string>, clock: Clock): Page {
  const { cursor = 0, limit, ...filters } = query;
  const found = (all as TaskView[]).filter((each) =>
    Object.entries(filters).every((filter) => fits(each, ...filter, clock)),
  );
  const end = Number(cursor) + Number(limit);
  return { [what]: found.slice(Number(cursor), end), next: end < found.length ? String(end) : null };
}
