// Serves the page of chat.mjs. The page reads from Baton itself, with a token for its one task.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { answer } from "./chat.mjs";

const url = process.env.BATON_URL ?? "http://127.0.0.1:7420";
const port = process.env.PORT ?? 8000;
// A bundler would pick this build by itself.
const forBrowsers = new URL("esm/browser.js", import.meta.resolve("baton-tasks/browser"));

async function reply(request) {
  const { pathname, searchParams } = new URL(request.url, "http://localhost");
  if (pathname === "/chats") return ["application/json", JSON.stringify((await answer.enqueue(await json(request))).id)];
  if (pathname === "/browser.js") return ["text/javascript", await readFile(forBrowsers)];
  if (pathname !== "/address") return ["text/html", await readFile(new URL("chat.html", import.meta.url))];
  // A real server would first check that this chat is its user's.
  const id = searchParams.get("id");
  const token = await answer.handle(id).token({ scopes: ["read", "message"] });
  return ["application/json", JSON.stringify({ url, id, token })];
}

createServer(async (request, response) => {
  try {
    const [type, body] = await reply(request);
    response.writeHead(200, { "content-type": type }).end(body);
  } catch (error) {
    response.writeHead(500, { "content-type": "text/plain" }).end(error.message);
  }
}).listen(port, "127.0.0.1", () => console.log(`running on http://127.0.0.1:${port}`));
