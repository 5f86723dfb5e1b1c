// A refund that waits for an approval, a withdrawal or a deadline, whichever comes first. In a directory with this package
// and zod, leave `npx baton dev refunds.ts` running, and then run `npx tsx decide.mts`.
import { Baton, Cancelled, Failure, message, timer } from "baton-tasks";
import { z } from "zod";

export const app = new Baton("shop");

export const approval = message("approval", z.object({ by: z.string() }));
export const withdrawal = message("withdraw");

const schema = z.object({ order: z.number().int(), deadline: z.string().default("3d") });

// A real shop would call its bank here. This one is busy now and then, and the step tries again.
async function askBank(order: number): Promise<{ cents: number }> {
  if (Math.random() < 0.2) throw new Failure(`the bank cannot find order ${order} just now`);
  return { cents: 1990 };
}

export const refund = app.task("refund", { schema, cleanup: "1m" }, async ({ order, deadline }, ctx) => {
  const { cents } = await ctx.step("quote", { maxRetries: 9, retryDelay: "50ms", timeout: "30s" }, () =>
    askBank(order),
  );
  const release = () => ctx.step("release", () => console.log(`released the money for order ${order}`));
  try {
    await ctx.step("reserve", () => console.log(`reserved ${cents} cents for order ${order}`));
    const won = await ctx.first("gate", { approved: approval, withdrawn: withdrawal, late: timer(deadline) });
    if (won.name === "approved") {
      await ctx.step("pay", () => console.log(`paid ${cents} cents under the key ${ctx.idempotencyKey}`));
      return `order ${order} is refunded, as ${won.value.by} approved`;
    }
    await release();
    return `the refund of order ${order} is ${won.name}`;
  } catch (error) {
    if (error instanceof Cancelled) await release();
    throw error;
  }
});
