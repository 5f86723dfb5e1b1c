// Reads a source page by page, with a step for each. Leave `npx baton dev pages.ts` running, and start the import:
//
//   curl 127.0.0.1:7420/v1/tasks -d '{"app_name": "shop", "commands": [{"method": "importAll"}]}'
//
// Then `kill -9` the process that it names. Another one goes on from the page that it had reached.
import { setTimeout as sleep } from "node:timers/promises";
import { Baton } from "baton-tasks";

export const app = new Baton("shop");

// It returns only what the loop needs, since a step's result is stored.
async function importPage(page: number): Promise<{ rows: number; next: number | null }> {
  console.log(`page ${page} in process ${process.pid}`);
  await sleep(250);
  return { rows: 100, next: page < 20 ? page + 1 : null };
}

export const importAll = app.task("importAll", { maxRetries: 3 }, async (_, ctx) => {
  let total = 0;
  for (let page = 1; ; ) {
    const { rows, next } = await ctx.step("page", () => importPage(page));
    total += rows;
    if (next === null) return total;
    page = next;
  }
});
