// Places an order in the shop of durable.ts, approves it, and shows its steps.
import { checkout } from "./durable.js";

const handle = await checkout.enqueue({ id: "7", cents: 1990, items: ["tea", "cups"] });
await handle.send("approval", { ok: true });
console.log(await handle.result({ timeout: 60 }));
for (const step of await handle.steps()) console.log(step.name, step.result);
