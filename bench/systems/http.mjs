// A minimal keep-alive HTTP/1.1 client. It shares the cores with what it measures, so it does as little as it can.
import { connect } from "node:net";

const MOST_CONNECTIONS = 512;

class Connection {
  #chunks = [];
  #received = 0;
  #head;
  #caller;

  constructor(port) {
    const onread = { buffer: Buffer.allocUnsafe(65536), callback: (size, buffer) => this.#read(buffer, size) };
    this.socket = connect({ port, host: "127.0.0.1", noDelay: true, onread });
    this.socket.on("error", (error) => this.#caller?.reject(error));
    this.socket.on("close", () => this.#caller?.reject(new Error("the server closed the connection")));
  }

  /** A body of bytes is written as it is, so that a large one is not copied. */
  send(head, body = "") {
    if (typeof body === "string") this.socket.write(head + body);
    else for (const part of [head, body]) this.socket.write(part);
    return new Promise((resolve, reject) => (this.#caller = { resolve, reject }));
  }

  #read(buffer, size) {
    this.#chunks.push(Buffer.from(buffer.subarray(0, size)));
    this.#received += size;
    this.#head ??= readHead(this.#joined());
    if (!this.#head || this.#received < this.#head.end) return;
    this.#caller.resolve({ status: this.#head.status, body: this.#joined().subarray(this.#head.start) });
    [this.#chunks, this.#received, this.#head, this.#caller] = [[], 0, undefined, undefined];
  }

  #joined() {
    return this.#chunks.length === 1 ? this.#chunks[0] : Buffer.concat(this.#chunks);
  }
}

function readHead(bytes) {
  const start = bytes.indexOf("\r\n\r\n") + 4;
  if (start < 4) return undefined;
  const head = bytes.latin1Slice(0, start);
  const length = head.match(/\r\ncontent-length: *(\d+)/i)?.[1];
  if (!length) throw new Error(`a reply has no Content-Length: ${head}`);
  return { status: Number(head.slice(9, 12)), start, end: start + Number(length) };
}

export class Http {
  #idle = [];
  #waiting = [];
  #busy = 0;

  constructor(port, token) {
    this.port = port;
    this.token = token;
  }

  /** Gives `{status, body}`, with the body as bytes. */
  async request(method, path, body) {
    if (this.#busy < MOST_CONNECTIONS) this.#busy++;
    else await new Promise((resolve) => this.#waiting.push(resolve));
    while (this.#idle.at(-1)?.socket.destroyed) this.#idle.pop();
    const connection = this.#idle.pop() ?? new Connection(this.port);
    const access = this.token ? `authorization: Bearer ${this.token}\r\n` : "";
    const about = body ? `content-type: application/json\r\ncontent-length: ${Buffer.byteLength(body)}\r\n` : "";
    try {
      return await connection.send(`${method} ${path} HTTP/1.1\r\nhost: 127.0.0.1:${this.port}\r\n${access}${about}\r\n`, body);
    } finally {
      this.#idle.push(connection);
      if (this.#waiting.length) this.#waiting.shift()();
      else this.#busy--;
    }
  }

  /** The body of a successful reply. */
  async call(method, path, body) {
    const reply = await this.request(method, path, body);
    if (reply.status >= 300) throw new Error(`${method} ${path}: ${reply.status} ${reply.body.subarray(0, 500)}`);
    return reply.body;
  }

  async get(path) {
    return JSON.parse(await this.call("GET", path));
  }

  async post(path, value) {
    return JSON.parse(await this.call("POST", path, JSON.stringify(value)));
  }
}
