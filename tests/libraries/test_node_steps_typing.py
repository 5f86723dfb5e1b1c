"""What tsc makes of durable functions. Each line that ends in `wrong` must be caught."""

import re
import shutil

from support import REPOSITORY

SOURCE = """
import { Baton, message, type StepView, type TaskFailed, timer } from "baton-tasks";
import { z } from "zod";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
const is = <Wanted,>() => <Given,>(_: Given, ..._proof: Same<Given, Wanted> extends true ? [] : [never]) => {};

const app = new Baton("shop");
const label = app.task("label", ({ item }: { item: string }) => ({ item, at: new Date() }));
const count = app.task("count", () => 5);
const due = message("due", z.object({ at: z.string().transform((text) => new Date(text)) }));
const [vote, stop] = [message<boolean>("vote"), message("stop")];

export const flow = app.task("flow", async (items: string[], ctx) => {
  is<{ at: string; n: number }>()(await ctx.step("a", async () => ({ at: new Date(), n: 1 })));
  is<null>()(await ctx.step("a", () => {}));
  is<unknown>()(await ctx.receive("a", { timeout: "1h" }));
  is<{ ok: boolean }>()(await ctx.receive<{ ok: boolean }>("a"));
  is<Date>()(await ctx.receive("a", { schema: z.coerce.date(), timeout: 5 }));
  is<number>()(await ctx.call("a", count.prepare()));
  is<string>()(await ctx.call("a", app.remote<number, string>("other").prepare(1)));
  is<{ item: string; at: string }[]>()(await ctx.gather("a", items.map((item) => label.prepare({ item }))));
  is<[number, { item: string; at: string }]>()(await ctx.gather("a", [count.prepare(), label.prepare({ item: "" })]));
  is<number[]>()(await ctx.gather("a", new Set([count.prepare()]), { concurrency: 2 }));
  await ctx.sleep("a", new Date());
  is<number>()(await ctx.step("a", { maxRetries: 2, timeout: "1s", retryOn: [RangeError] }, async () => 1));
  is<{ at: Date }>()(await ctx.receive(due, { timeout: "1h" }));
  is<boolean>()(await ctx.receive(vote));
  is<boolean>()(ctx.patched("v2"));
  is<(number | TaskFailed)[]>()(await ctx.gather("a", items.map(() => count.prepare()), { settled: true }));
  is<[number | TaskFailed]>()(await ctx.gather("a", [count.prepare()], { settled: true }));
  const won = await ctx.first("a", { due, vote, stop, late: timer("1h"), counted: count.prepare() });
  is<"due" | "vote" | "stop" | "late" | "counted">()(won.name);
  if (won.name === "due") is<{ at: Date }>()(won.value);
  if (won.name === "vote") is<boolean>()(won.value);
  if (won.name === "late") is<null>()(won.value);
  if (won.name === "counted") is<number>()(won.value);
  if (won.name === "other") return; // wrong
  await ctx.first("a", { late: "1h" }); // wrong
  await ctx.step("a", { retries: 2 }, () => 1); // wrong
  if (!items.length) return ctx.continueAsNew(count); // wrong
  is<string>()(await ctx.call("a", count.prepare())); // wrong
  (await ctx.step("a", () => new Date())).getTime(); // wrong
  await ctx.step("a", Promise.resolve(1)); // wrong
  await ctx.sleep("1h"); // wrong
  await ctx.receive("a", { timeOut: 1 }); // wrong
  await ctx.call("a", count); // wrong
  await ctx.gather("a", [await count.enqueue()]); // wrong
});

const handle = await flow.enqueue([]);
await handle.send("a", { ok: true }, { idempotencyKey: "once" });
is<StepView[]>()(await handle.steps());
await app.testing({ clock: "manual" }).advance("3d");
await handle.send(due, { at: "2030-01-01" }, { idempotencyKey: "once" });
await handle.send(vote, true);
await handle.send(stop);
await handle.send(due, { at: new Date() }); // wrong
await handle.send(vote, "yes"); // wrong
await handle.send(vote); // wrong
await handle.send({ ok: true }); // wrong
"""


def test_tsc_knows_what_steps_and_waits_give_and_accepts_the_examples(project):
    shutil.copytree(REPOSITORY / "examples/typescript", project.directory, dirs_exist_ok=True)
    project.write("flow.mts", SOURCE)
    types = ["--types", "node", "--typeRoots", REPOSITORY / "sdk/typescript/node_modules/@types"]
    files = ["flow.mts", "approve.mts", "decide.mts", "pages.ts"]
    said = project.run("tsc", "--noEmit", "--strict", "--module", "nodenext", *types, *files, code=2)
    wrong = {("flow.mts", str(number)) for number, line in enumerate(SOURCE.splitlines(), 1) if line.endswith("wrong")}
    assert set(re.findall(r"(\S+)\((\d+),\d+\): error", said)) == wrong
