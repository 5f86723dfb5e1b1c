// Runs the programs of scenarios.yaml, which describes their language, as a user would write each part.
import { randomUUID } from "node:crypto";
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
// As a whole, so that this file also loads on a release that lacks some of the names.
import * as baton from "baton-tasks";
import { z } from "zod";

export const app = new baton.Baton("shop");

class Declined extends Error {}

const SCHEMAS = { bool: z.boolean(), stamped: z.object({ id: z.string().default(() => randomUUID()) }) };

const trace = (ctx, line) => appendFileSync(`${ctx.taskId}.trace`, `${JSON.stringify(line)}\n`);
const camelCase = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());

/** It is nothing for what ends a call and must be let pass. */
function kindOf(error) {
  if (error instanceof baton.Suspended || error.name === "AbortError" || error.type === "invalid_step")
    return undefined;
  if (error instanceof Declined) return "declined";
  if (error instanceof baton.TimeoutError) return "timeout";
  if (error instanceof baton.TaskFailed) return "subtask_failed";
  return baton.Cancelled && error instanceof baton.Cancelled ? "cancelled" : "other";
}

const subtask = (ctx, program, id) => interpret.prepare({ program }, id ? { id: `${ctx.taskId}-${id}` } : {});

function sideOf(ctx, { message, timer, task, id }) {
  if (message !== undefined) return baton.message(message);
  return timer === undefined ? subtask(ctx, task, id) : baton.timer(timer);
}

/** Steps and waits. Each gives the library's own promise, or one that `then` has made of it. */
const DURABLE = {
  step(ctx, { step: name, tag = name, ms, fails = 0, options }) {
    async function work() {
      trace(ctx, { ran: tag, key: ctx.idempotencyKey });
      if (ms) await sleep(ms, null, { signal: ctx.signal });
      const lines = fails ? readFileSync(`${ctx.taskId}.trace`, "utf8").trim().split("\n") : [];
      if (fails && lines.filter((line) => JSON.parse(line).ran === tag).length <= fails) throw new Declined(tag);
      return tag;
    }
    if (!options) return ctx.step(name, work);
    return ctx.step(
      name,
      Object.fromEntries(Object.entries(options).map(([key, value]) => [camelCase(key), value])),
      work,
    );
  },
  sleep: (ctx, part) => ctx.sleep(part.sleep, part.for).then(() => null),
  receive: (ctx, { receive, timeout, type }) =>
    ctx.receive(receive, { timeout, schema: SCHEMAS[type] }).then((value) => (type === "stamped" ? value.id : value)),
  call: (ctx, { call, task, id }) => ctx.call(call, subtask(ctx, task, id)),
  async gather(ctx, { gather, tasks, concurrency, settled }) {
    const prepared = tasks.map((program) => subtask(ctx, program));
    const results = await ctx.gather(gather, prepared, { concurrency, ...(settled && { settled }) });
    return results.map((each) => (each instanceof baton.TaskFailed ? { failed: each.type } : each));
  },
  first: (ctx, { first, sides }) =>
    ctx
      .first(first, Object.fromEntries(sides.map((side) => [side.name, sideOf(ctx, side)])))
      .then((won) => [won.name, won.value]),
};

const CONTROL = {
  patched: (ctx, part, path) =>
    ctx.patched(part.patched) ? run(ctx, part.then, `${path}.0`) : run(ctx, part.else, `${path}.1`),
  continue: (ctx, part) => ctx.continueAsNew(subtask(ctx, part.continue)),
  all: (ctx, { all }, path) => Promise.all(all.map((branch, index) => run(ctx, branch, `${path}.${index}`))),
  race: (ctx, { race }, path) =>
    Promise.race(race.map((branch, index) => member(ctx, branch, `${path}.${index}`).then((value) => [index, value]))),
  async try(ctx, part, path) {
    try {
      return await run(ctx, part.try, `${path}.0`);
    } catch (error) {
      if (!part.catch || !kindOf(error)) throw error;
      return [kindOf(error), await run(ctx, part.catch, `${path}.1`)];
    } finally {
      await run(ctx, part.finally, `${path}.2`);
    }
  },
  async loop(ctx, part, path) {
    const values = [];
    for (let turn = 0; turn < part.loop; turn++) values.push(await run(ctx, part.do, `${path}.${turn}`));
    return values;
  },
  busy: async (ctx, { busy, once }) => (once && ctx.attempt > 1 ? null : sleep(busy, null)),
  async limit(ctx, part, path) {
    let timer;
    const late = new Promise((resolve) => (timer = setTimeout(resolve, 1000 * part.limit, "late")));
    try {
      return await Promise.race([run(ctx, part.do, `${path}.0`), late]);
    } finally {
      clearTimeout(timer);
    }
  },
  fail(_, { fail }) {
    throw new baton.Permanent("as planned", { type: fail });
  },
  deployed: (ctx, part, path) =>
    existsSync(`${ctx.taskId}.deployed`) ? run(ctx, part.deployed, `${path}.0`) : run(ctx, part.before, `${path}.1`),
};

const among = (kinds, part) => kinds[Object.keys(kinds).find((kind) => kind in part)];

function perform(ctx, part, path) {
  const durable = among(DURABLE, part);
  if (!durable) return among(CONTROL, part)(ctx, part, path);
  return durable(ctx, part).then(
    (value) => {
      trace(ctx, { saw: path, value });
      return value;
    },
    (error) => {
      if (kindOf(error)) trace(ctx, { saw: path, value: { error: kindOf(error) } });
      throw error;
    },
  );
}

async function run(ctx, program = [], path = "") {
  const values = [];
  for (const [index, part] of program.entries())
    values.push(await perform(ctx, part, path ? `${path}.${index}` : `${index}`));
  return values;
}

/** A single step or wait goes into a race as it is, and not in an async function, which would go on after it has lost. */
function member(ctx, program, path) {
  const [only, more] = program;
  if (!only || more || !among(DURABLE, only)) return run(ctx, program, path);
  return perform(ctx, only, `${path}.0`).then((value) => [value]);
}

export const interpret = app.task("interpret", ({ program }, ctx) => {
  trace(ctx, { call: ctx.attempt });
  return run(ctx, program);
});
