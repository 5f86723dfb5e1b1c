/** Lists that the manager gives a page at a time. */
import { isDate } from "node:util/types";
import type { Backend } from "../client/backend.js";
import { only } from "../only.js";
import { snakeCase } from "./options.js";

const PAGE = 200;

/** A time can also be a duration such as "2h", for that long ago. */
export interface Filters {
  status?: string | readonly string[];
  appName?: string;
  group?: string;
  parentId?: string;
  method?: string;
  errorType?: string;
  userId?: string;
  type?: string;
  executorId?: string;
  after?: Date | string;
  before?: Date | string;
  failedAfter?: Date | string;
  q?: string;
}

export const FILTERS =
  "status appName group parentId method errorType userId type executorId after before failedAfter q".split(" ");

export function queryOf(filters: object, known: string[]): Record<string, string> {
  const written = Object.entries(only(filters, ...known)).map(([name, value]) => {
    const text = isDate(value) ? value.toISOString() : String(value ?? "");
    // The manager takes an empty filter for none, and would give every tenant's.
    if (!text) throw new TypeError(`the filter \`${name}\` is empty; to have no such filter, leave it out`);
    return [snakeCase(name), text];
  });
  return Object.fromEntries(written);
}

export async function* listed<Item>(
  backend: Backend,
  what: "tasks" | "schedules",
  query: Record<string, string>,
  limit = Infinity,
): AsyncGenerator<Item> {
  for (let [left, cursor] = [limit, {}]; left > 0; ) {
    const page = await backend.page(what, { ...query, ...cursor, limit: String(Math.min(left, PAGE)) });
    const items = page[what] as Item[];
    yield* items;
    if (!page.next) return;
    [left, cursor] = [left - items.length, { cursor: page.next }];
  }
}
