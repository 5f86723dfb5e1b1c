// Asks the shop of refunds.ts for three refunds. One is approved, one is withdrawn, and nobody answers the third.
import { approval, refund, withdrawal } from "./refunds.js";

const approved = await refund.enqueue({ order: 1 });
const withdrawn = await refund.enqueue({ order: 2 });
const late = await refund.enqueue({ order: 3, deadline: "1s" });
await approved.send(approval, { by: "ada" });
await withdrawn.send(withdrawal);
for (const handle of [approved, withdrawn, late]) console.log(await handle.result({ timeout: 60 }));
