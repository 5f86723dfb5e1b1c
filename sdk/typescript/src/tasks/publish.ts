/** Publishes an event, now or with the caller's transaction. */

import type { Outlet } from "../client/outlet.js";
import type { Connection } from "../client/transaction.js";
import { Refused } from "../errors.js";
import { asKey, Event, type Key } from "../event.js";
import { parse, stringify } from "../json.js";
import { only } from "../only.js";
import { causeHere, running } from "../running.js";
import { validate } from "../schema.js";
import { newId } from "./task.js";
import { currentTraceparent } from "./tracing.js";

const LARGEST_DATA = 256 << 10;

export interface PublishOptions {
  /** Which waits it ends: those for this key, and those for any. */
  key?: Key;
  /** The same one again does nothing. */
  id?: Key;
  /** That of the tasks that it starts. */
  group?: string;
  /** It is published when this client's open transaction commits. */
  connection?: Connection;
}

export async function publish(
  outlet: Outlet,
  appName: string,
  event: Event,
  value: unknown,
  options: PublishOptions = {},
): Promise<string> {
  if (!(event instanceof Event)) throw new TypeError('expected what `event("name")` gives');
  const { group, connection } = only(options, "key", "id", "group", "connection");
  const id = options.id === undefined ? newId() : asKey("id", options.id);
  const key = "key" in options ? asKey("key", options.key) : event.onlyKey;
  const traceparent = currentTraceparent() ?? running.getStore()?.context?.traceparent;
  const fields = stringify({ event: event.name, key, id, group, cause: causeHere(), traceparent });
  const text = `${fields.slice(0, -1)},"data":${await dataOf(event, value)}}`;
  if (!connection || outlet.test) {
    await outlet.backend.publish(text);
    return id;
  }
  // The manager runs this task by itself, and then deletes it.
  const task = { id: newId(), app_name: appName, retention: 0, failure_retention: "30d" };
  const row = `${stringify(task).slice(0, -1)},"commands":[{"method":"_PUBLISH_","templates":false,"params":${text}}]}`;
  await outlet.store([{ id: task.id, hasGivenId: false, text: row, connection }]);
  return id;
}

async function dataOf({ name, schema }: Event, value: unknown): Promise<string> {
  let text: string;
  try {
    text = stringify(value, !schema);
    if (schema) await validate(schema, parse(text));
  } catch (cause) {
    throw new TypeError(`bad data for the event \`${name}\`: ${(cause as Error).message}`, { cause });
  }
  if (Buffer.byteLength(text) <= LARGEST_DATA) return text;
  throw new Refused(413, `the data of the event \`${name}\` is larger than the limit of 256 KiB`);
}
