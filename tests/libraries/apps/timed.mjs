// The tasks of test_timing_options.py. timed.py has the same.
import { Baton } from "baton-tasks";

export const app = new Baton("shop");
const same = ({ value }) => value;

app.task("same", same);
app.task("stale", { delay: "1h", expires: "100ms" }, same);
app.task("reindex", { debounce: { key: "index", period: "1h", maxWait: "2h" } }, same);
app.task("limited", { rateKey: "mail", rateLimit: { count: 2, per: "1h" } }, same);
app.task("forgotten", { retention: "1h", failureRetention: "100ms" }, ({ value }) => Number(1n / BigInt(value)));
