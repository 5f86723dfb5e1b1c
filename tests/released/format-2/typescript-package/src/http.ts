/** Requests to a manager's API, on connections that are kept. */
import * as http from "node:http";
import * as https from "node:https";
import { Refused, Unreachable } from "./errors.js";
import { parse } from "./json.js";

const REPLY_TIMEOUT_MS = 30_000;

export class Http {
  readonly #send: typeof http.request;
  readonly #options: http.RequestOptions;
  readonly #prefix: string;
  readonly #address: string;

  constructor(url: string | undefined, token: string | undefined) {
    const text = url || process.env.BATON_URL || "http://127.0.0.1:7420";
    const parts = URL.canParse(text) ? new URL(text) : undefined;
    if (!parts || !["http:", "https:"].includes(parts.protocol)) {
      throw new TypeError("the manager's URL must be like http://127.0.0.1:7420");
    }
    const library = parts.protocol === "https:" ? https : http;
    const secret = token || process.env.BATON_TOKEN;
    if (secret && /[^ -~]/.test(secret)) throw new TypeError("the token can hold only printable ASCII");
    this.#send = library.request;
    this.#address = parts.host;
    this.#prefix = `${parts.pathname.replace(/\/+$/, "")}/v1/tasks`;
    this.#options = {
      hostname: parts.hostname.replace(/^\[|\]$/g, ""),
      port: parts.port,
      agent: new library.Agent({ keepAlive: true }),
      timeout: REPLY_TIMEOUT_MS,
      headers: { "content-type": "application/json", ...(secret && { authorization: `Bearer ${secret}` }) },
    };
  }

  /** `rest` is what follows /v1/tasks in the path. */
  async request(method: string, rest: string, body?: string, moreHeaders?: Record<string, string>): Promise<unknown> {
    const [status, text] = await new Promise<[number, string]>((resolve, reject) => {
      const fail = (cause: Error) =>
        reject(new Unreachable(`no answer from the manager at ${this.#address}: ${cause.message}`, { cause }));
      const headers = { ...this.#options.headers, ...moreHeaders };
      const request = this.#send({ ...this.#options, headers, method, path: this.#prefix + rest }, (response) => {
        const chunks: Buffer[] = [];
        response.on("data", (chunk: Buffer) => chunks.push(chunk));
        response.on("end", () => resolve([response.statusCode ?? 0, Buffer.concat(chunks).toString()]));
        response.on("error", fail);
      });
      request.on("timeout", () => request.destroy(new Error("timed out")));
      request.on("error", fail).end(body);
    });
    let reply: { detail?: string } | null;
    try {
      reply = parse(text) as typeof reply;
    } catch (error) {
      if (error instanceof RangeError) throw error;
      throw new Unreachable(`${this.#address} answered ${status}, but not as a Baton manager`);
    }
    if (status >= 500) throw new Unreachable(reply?.detail ?? `status ${status}`);
    if (status >= 300) throw new Refused(status, reply?.detail ?? `status ${status}`);
    return reply;
  }
}
