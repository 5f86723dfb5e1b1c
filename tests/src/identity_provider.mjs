// An OpenID provider for tests. Its arguments are its port, the client's callback, and the directory of its package.
// A login is `name` or `name:group,group`. Some names make it misbehave.
import { createSign, generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

const [port, callback, packages] = process.argv.slice(2);
const { default: Provider } = await import(`${packages}/oidc-provider/lib/index.js`);
const newKey = () => generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
const key = newKey();

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ client_id: "baton", client_secret: "the-client-secret", redirect_uris: [callback] }],
  jwks: { keys: [key.export({ format: "jwk" })] },
  cookies: { keys: ["test"] },
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  claims: { email: ["email"], groups: ["groups"], profile: ["name"] },
  findAccount: (_, sub) => {
    const [name, groups] = sub.split(":");
    return { accountId: sub, claims: () => ({ sub, email: `${name}@example.com`, groups: groups?.split(",") }) };
  },
});

const FORGERIES = {
  expired: { exp: 1 },
  "other-audience": { aud: "other" },
  "other-issuer": { iss: "http://127.0.0.1:1" },
  "other-nonce": { nonce: "other" },
  "other-key": {},
};
let [login, lastCallback] = [];

provider.use(async (ctx, next) => {
  await next();
  const name = login?.split(":")[0];
  if (ctx.body?.id_token && FORGERIES[name]) {
    const [header, claims] = ctx.body.id_token.split(".");
    const forged = { ...JSON.parse(Buffer.from(claims, "base64url")), ...FORGERIES[name] };
    const signed = `${header}.${Buffer.from(JSON.stringify(forged)).toString("base64url")}`;
    const signature = createSign("sha256").update(signed).sign(name === "other-key" ? newKey() : key, "base64url");
    ctx.body.id_token = `${signed}.${signature}`;
  }
  if (!ctx.response.get("location")?.startsWith(callback)) return;
  const address = new URL(ctx.response.get("location"));
  if (name === "wrong-code") address.searchParams.set("code", "wrong");
  if (name === "used-code") address.searchParams.set("code", lastCallback.searchParams.get("code"));
  if (name === "wrong-state") address.searchParams.set("state", "wrong");
  if (!name.includes("-")) lastCallback = address;
  ctx.set("location", address.href);
});

const serve = provider.callback();
createServer(async (request, response) => {
  if (request.url === "/last-callback") return response.end(lastCallback.href);
  if (!request.url.startsWith("/interaction/")) return serve(request, response);
  if (request.method === "GET") {
    return response.setHeader("content-type", "text/html").end("<form method=post>Who are you? <input name=login>");
  }
  login = new URLSearchParams(await text(request)).get("login");
  if (login === "declines") return provider.interactionFinished(request, response, { error: "access_denied" });
  const grant = new provider.Grant({ accountId: login, clientId: "baton" });
  grant.addOIDCScope("openid email profile groups");
  const result = { login: { accountId: login }, consent: { grantId: await grant.save() } };
  await provider.interactionFinished(request, response, result);
}).listen(port, "127.0.0.1", () => console.log("listening"));
