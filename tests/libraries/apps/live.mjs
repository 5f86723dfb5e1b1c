// Tasks with live output. live.py has the same.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { stepCountIs, streamText, tool } from "ai";
import { MockLanguageModelV3 } from "ai/test";
import { Baton, currentContext } from "baton-tasks";
import { durableModel, durableTools } from "baton-tasks/ai";
import { z } from "zod";

export const app = new Baton("shop");

function isFirst(name) {
  const isNew = !existsSync(name);
  appendFileSync(name, `${process.pid}\n`);
  return isNew;
}

async function held() {
  while (!existsSync("go")) await sleep(20);
}

app.task("talk", { maxRetries: 1, retryDelay: 0.01 }, async ({ how }, ctx) => {
  ctx.emit("before");
  await ctx.step("first", () => ctx.emit("a"));
  ctx.setState({ at: 1 });
  await ctx.sleep("nap", 0.05);
  await ctx.step("second", async () => {
    ctx.emit("b1");
    if (isFirst("second")) {
      if (how === "fails") throw new Error("once");
      if (how === "holds") await held();
    }
    currentContext().emit("b2\n\ndata: <b>");
  });
  if (how === "waits") await ctx.receive("go");
  ctx.setState({ at: 2 });
  ctx.emit("after");
});

const rounds = app.task("rounds", async ({ n }, ctx) => {
  ctx.emit(n);
  if (n === 0) ctx.setState("kept");
  if (n < 2) await ctx.continueAsNew(rounds.prepare({ n: n + 1 }));
});

app.task("flood", async ({ size, count }, ctx) => {
  for (let n = 0; n < count; n++) await ctx.emit("x".repeat(size));
});

async function* parts(prompt) {
  isFirst("model");
  const usage = { inputTokens: { total: 1 }, outputTokens: { total: 1 } };
  if (prompt.length === 1) {
    yield { type: "tool-call", toolCallId: "1", toolName: "weather", input: "{}" };
    yield { type: "finish", finishReason: { unified: "tool-calls" }, usage };
    return;
  }
  yield { type: "text-start", id: "t" };
  yield { type: "text-delta", id: "t", delta: "It is " };
  if (isFirst("answer")) await held();
  yield { type: "text-delta", id: "t", delta: "sunny" };
  yield { type: "text-end", id: "t" };
  yield { type: "finish", finishReason: { unified: "stop" }, usage };
}

const doStream = async ({ prompt }) => ({ stream: ReadableStream.from(parts(prompt)) });
const model = durableModel(new MockLanguageModelV3({ doStream }));
const tools = durableTools({ weather: tool({ inputSchema: z.object({}), execute: () => isFirst("tool") && "sunny" }) });

app.task("ask", async () => await streamText({ model, tools, prompt: "How is it?", stopWhen: stepCountIs(3) }).text);

const waiting = durableTools({
  weather: tool({ inputSchema: z.object({}), execute: () => currentContext().receive("answer") }),
});

app.task("asks_a_person", () => streamText({ model, tools: waiting, prompt: "How?", stopWhen: stepCountIs(3) }).text);
