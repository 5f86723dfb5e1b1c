/** Requests to a manager's API, on connections that are kept. */
import * as http from "node:http";
import * as https from "node:https";
import { Refused, Unreachable } from "../errors.js";
import { parse } from "../json.js";
import { refuseChange } from "./checking.js";

const REPLY_TIMEOUT_MS = 30_000;
/** A load balancer may forget an idle connection in silence. So one gets little time, before a new one is tried. */
const [DOUBTED_AFTER_MS, TO_ANSWER_MS, BYTES_IN_A_MS] = [200, 2_000, 1_000];

interface More {
  headers?: Record<string, string> | undefined;
  /** Seconds for which the manager may hold the request. */
  wait?: number;
  signal?: AbortSignal | undefined;
}

export class Http {
  readonly url: string;
  readonly token: string | undefined;
  readonly #send: typeof http.request;
  readonly #options: http.RequestOptions;
  readonly #prefix: string;
  readonly #address: string;
  readonly #agent: http.Agent;
  readonly #usedAt = new WeakMap<object, number>();

  constructor(url: string | undefined, token: string | undefined) {
    const text = url || process.env.BATON_URL || "http://127.0.0.1:7420";
    const parts = URL.canParse(text) ? new URL(text) : undefined;
    if (!parts || !["http:", "https:"].includes(parts.protocol)) {
      throw new TypeError("the manager's URL must be like http://127.0.0.1:7420");
    }
    const library = parts.protocol === "https:" ? https : http;
    const secret = token || process.env.BATON_TOKEN;
    if (secret && /[^ -~]/.test(secret)) throw new TypeError("the token can hold only printable ASCII");
    this.url = parts.origin + parts.pathname;
    this.token = secret;
    this.#send = library.request;
    this.#address = parts.host;
    this.#prefix = `${parts.pathname.replace(/\/+$/, "")}/v1`;
    this.#agent = new library.Agent({ keepAlive: true });
    this.#options = {
      hostname: parts.hostname.replace(/^\[|\]$/g, ""),
      port: parts.port,
      agent: this.#agent,
      timeout: REPLY_TIMEOUT_MS,
      headers: { "content-type": "application/json", ...(secret && { authorization: `Bearer ${secret}` }) },
    };
  }

  /** `rest` is what follows /v1 in the path. */
  async request(method: string, rest: string, body?: string, more: More = {}): Promise<unknown> {
    if (method !== "GET") refuseChange();
    const [status, text] = await this.#exchange(method, rest, body, more);
    if (status === 204) return null;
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

  #exchange(method: string, rest: string, body: string | undefined, more: More): Promise<[number, string]> {
    return new Promise((resolve, reject) => {
      let isForgotten = false;
      const fail = (cause: Error) => {
        if (isForgotten) return;
        reject(new Unreachable(`no answer from the manager at ${this.#address}: ${cause.message}`, { cause }));
      };
      const headers = { ...this.#options.headers, ...more.headers };
      const request = this.#send({ ...this.#options, headers, method, path: this.#prefix + rest }, (response) => {
        const [chunks, { socket }]: [Buffer[], http.IncomingMessage] = [[], response];
        response.on("data", (chunk: Buffer) => chunks.push(chunk));
        response.on("end", () => {
          this.#usedAt.set(socket, performance.now());
          resolve([response.statusCode ?? 0, Buffer.concat(chunks).toString()]);
        });
        response.on("error", fail);
      });
      const abort = () => request.destroy(new Error("timed out"));
      more.signal?.addEventListener("abort", abort);
      request.on("close", () => more.signal?.removeEventListener("abort", abort));
      request.on("socket", (socket) => {
        if (performance.now() - (this.#usedAt.get(socket) ?? Infinity) < DOUBTED_AFTER_MS) return;
        const toAnswer = TO_ANSWER_MS + 1000 * (more.wait ?? 0) + (body?.length ?? 0) / BYTES_IN_A_MS;
        const timer = setTimeout(() => {
          isForgotten = true;
          request.destroy();
          for (const idle of Object.values(this.#agent.freeSockets).flat()) idle?.destroy();
          resolve(this.#exchange(method, rest, body, more));
        }, toAnswer);
        for (const event of ["response", "close"]) request.on(event, () => clearTimeout(timer));
      });
      request.on("timeout", abort).on("error", fail).end(body);
    });
  }
}
