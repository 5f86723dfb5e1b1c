// Functions whose code changes. CHANGE says how this version differs from the first.
import { appendFileSync } from "node:fs";
import { Baton, message } from "baton-tasks";
import { z } from "zod";

const CHANGE = process.env.CHANGE ?? "";
export const app = new Baton("shop");
const number = (change) => (CHANGE === change ? z.array(z.number()) : z.number());
const schema = z.object({ number: number("argument") });
const note = (text) => appendFileSync("ran", `${text}\n`);
const charge = () => note("charge") ?? { cents: 5 };

const plain = app.task("plain", { schema, maxRetries: CHANGE ? 7 : 2 }, () => note("plain") ?? CHANGE);

app.task("order", { schema }, async (_, ctx) => {
  if (CHANGE === "add") await ctx.step("look", () => note("look"));
  if (CHANGE === "patch" && ctx.patched("v2")) await ctx.step("new", charge);
  if (CHANGE === "enqueue") await plain.enqueue({ number: 1 });
  const receipt = CHANGE === "remove" || (await ctx.step(CHANGE === "rename" ? "pay" : "charge", charge));
  if (CHANGE === "result") receipt.map(String);
  await ctx.receive(message("approval", number("message")));
  await ctx.receive(CHANGE === "wait" ? "later" : "go");
  note("outside any step");
});

if (CHANGE !== "gone") app.task("yearly", CHANGE ? {} : { cron: "0 0 1 1 *" }, () => {});
