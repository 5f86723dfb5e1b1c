// An order that is charged, approved and shipped, as one durable function. In a directory with this package and zod,
// leave `npx baton dev durable.ts` running, and then run `npx tsx approve.mts`.
import { Baton, TimeoutError } from "baton-tasks";
import { z } from "zod";

export const app = new Baton("shop");

const schema = z.object({ id: z.string(), cents: z.number().int().positive(), items: z.array(z.string()) });
const approval = z.object({ ok: z.boolean() });

// A real shop would call its payment provider here. A step that is cut short runs again, with the same key.
async function chargeCard(cents: number, key: string) {
  console.log(`charged ${cents} cents under the key ${key}`);
  return { id: `charge-${key}` };
}

const pack = app.task("pack", { maxRetries: 3 }, ({ item }: { item: string }) => `a parcel of ${item}`);
const ship = app.task("ship", { maxRetries: 3 }, ({ parcels }: { parcels: string[] }) => parcels.length);

export const checkout = app.task("checkout", { schema, maxRetries: 3 }, async (order, ctx) => {
  const charge = await ctx.step("charge", () => chargeCard(order.cents, ctx.idempotencyKey));
  const answer = await ctx.receive("approval", { timeout: "3d", schema: approval }).catch((error) => {
    if (error instanceof TimeoutError) return { ok: false };
    throw error;
  });
  if (!answer.ok) {
    await ctx.step("refund", () => console.log(`refunded ${charge.id}`));
    return `order ${order.id} is refunded`;
  }
  const packing = order.items.map((item) => pack.prepare({ item }));
  const parcels = await ctx.gather("pack", packing, { concurrency: 10 });
  const count = await ctx.call("ship", ship.prepare({ parcels }));
  return `order ${order.id} is shipped in ${count} parcels`;
});
