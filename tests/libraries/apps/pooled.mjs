// Handlers that share one database connection, which keeps the async context of the call that opened it.
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Baton } from "baton-tasks";
import pg from "pg";

export const app = new Baton("shop");
const pool = new pg.Pool({ connectionString: process.env.DATABASE, max: 1 });

app.task("good", async (_, { signal }) => {
  await pool.query("SELECT 1");
  signal.addEventListener("abort", () => existsSync("touchy") && JSON.parse("{"));
  appendFileSync("began", `${process.pid}\n`);
  while (!existsSync("gate")) await sleep(20, null, { signal });
  return "ok";
});

app.task("bad", ({ how }) => {
  return new Promise((resolve) => {
    const read = (_, found) => resolve(found.rows[0].id);
    if (how === "timer") setTimeout(read, 0, null, { rows: [] });
    else pool.query("SELECT 1 WHERE false", how === "async" ? async (...given) => read(...given) : read);
  });
});

app.task("litter", () => {
  setTimeout(() => JSON.parse("{"), 100);
});
