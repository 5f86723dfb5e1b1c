// A chat with an agent that survives a crash, on the AI SDK. In a directory with baton-tasks, ai and zod, leave
// `npx baton dev chat.mjs --cors-origins http://127.0.0.1:8000` running, and run `node chat-server.mjs`. It needs no key.
// For a real model, give the worker a name such as `CHAT_MODEL=openai/gpt-5`.
import { gateway, simulateReadableStream, stepCountIs, streamText, tool } from "ai";
import { MockLanguageModelV3 } from "ai/test";
import { Baton, message, timer } from "baton-tasks";
import { durableModel } from "baton-tasks/ai";
import { z } from "zod";

export const app = new Baton("chat");

/** Stands in for a model: it asks for the tool, and then says what came of it. */
function scripted(prompt) {
  console.log(`the model is given ${prompt.length} messages`);
  const usage = { inputTokens: {}, outputTokens: {} };
  if (prompt.length === 1) {
    const call = { type: "tool-call", toolCallId: "1", toolName: "refund", input: '{"order": 7}' };
    return [call, { type: "finish", finishReason: { unified: "tool-calls" }, usage }];
  }
  const outcome = prompt.at(-1).content[0].output.value;
  const words = `Well, ${outcome}. Thank you for waiting, and do write again if there is more to do.`.split(" ");
  return [
    { type: "text-start", id: "1" },
    ...words.map((word) => ({ type: "text-delta", id: "1", delta: `${word} ` })),
    { type: "text-end", id: "1" },
    { type: "finish", finishReason: { unified: "stop" }, usage },
  ];
}

const doStream = async ({ prompt }) => ({ stream: simulateReadableStream({ chunks: scripted(prompt), chunkDelayInMs: 200 }) });
const name = process.env.CHAT_MODEL;
const model = durableModel(name ? gateway(name) : new MockLanguageModelV3({ doStream }));

export const answer = app.task("answer", { maxRetries: 3, retryDelay: "1s" }, async ({ question }, ctx) => {
  // A tool that waits cannot be a step, so it is not given to `durableTools`.
  const refund = tool({
    description: "Refunds an order, if a person approves.",
    inputSchema: z.object({ order: z.number() }),
    async execute({ order }) {
      ctx.setState(`Refund order ${order}?`);
      const won = await ctx.first("gate", { approved: message("approve"), cancelled: message("cancel"), late: timer("1h") });
      ctx.setState(null);
      return `the refund is ${won.name}`;
    },
  });
  return await streamText({ model, tools: { refund }, prompt: question, stopWhen: stepCountIs(5) }).text;
});
