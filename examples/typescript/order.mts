// Places twenty orders in the shop of shop.ts, and waits for each.
import { randomUUID } from "node:crypto";
import { app, checkout } from "./shop.js";

const orders = Array.from({ length: 20 }, (_, n) => ({ id: randomUUID(), email: `c${n}@example.com`, cents: 1990 }));
for (const handle of await app.enqueueAll(orders.map((order) => checkout.prepare(order)))) {
  console.log(await handle.result({ timeout: 60 }));
}
