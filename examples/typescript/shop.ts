// A small shop. In a directory with this package and zod, leave `npx baton dev shop.ts` running, and then run
// `npx tsx order.mts`.
import { setTimeout as sleep } from "node:timers/promises";
import { Baton, Failure, Permanent } from "baton-tasks";
import { z } from "zod";

export const app = new Baton("shop");

const schema = z.object({ id: z.uuid(), email: z.email(), cents: z.number().int() });

export const sendReceipt = app.task("sendReceipt", { schema, maxRetries: 3 }, (order) => {
  console.log(`to ${order.email}: thank you for your ${order.cents} cents`);
});

export const checkout = app.task("checkout", { schema, maxRetries: 5 }, async (order, ctx) => {
  if (order.cents <= 0) throw new Permanent("there is nothing to charge");
  // A real shop would call its payment provider here, and give it ctx.idempotencyKey.
  await sleep(100, null, { signal: ctx.signal });
  if (Math.random() < 0.3 && !ctx.lastTry) throw new Failure("the payment provider is busy", { retryAfter: 0.1 });
  await sendReceipt.enqueue(order, { id: `receipt-${order.id}` });
  return `order ${order.id} is shipped`;
});

app.task("closeTheBooks", { cron: "0 3 * * *", timezone: "Europe/Berlin" }, () => console.log("the books are closed"));
