/** JSON-RPC lines to and from the executor. */
import { closeSync, openSync, writeSync } from "node:fs";
import { Socket } from "node:net";
import { type OutputListener, watchOutput } from "./output.js";

/** The key of the function that serves an application. It is the application's own, since a bundle has its own copy. */
export const SERVE = Symbol.for("baton-tasks.serve");

/** Takes standard input and output for itself, so that no handler, library or child process can disturb them. */
export class Pipes {
  readonly #input = openSync("/dev/fd/0", "r");
  readonly #output = openSync("/dev/fd/1", "w");
  /** It holds at most the running steps and the answer of each call that the executor has open. */
  #unsent = "\n";
  #isDue = false;
  /** If so, `onOutput` is shown all that the application writes. */
  readonly hasLogs = process.env.BATON_TASK_LOGS !== "false";
  onOutput: OutputListener | undefined;

  constructor() {
    // Node has no dup2, but a file that is opened gets the lowest number that is free.
    closeSync(0);
    openSync("/dev/null", "r");
    closeSync(1);
    if (openSync("/dev/fd/2", "a") !== 1) throw new Error("cannot send standard output to standard error");
    for (const stream of [process.stdout, process.stderr]) {
      // Or Node would keep in memory, without limit, what the pipe has no room for.
      (stream as { _handle?: { setBlocking?(is: boolean): void } })._handle?.setBlocking?.(true);
      // Other calls are writing to it too.
      stream.end = (last?: unknown) => {
        if (typeof last === "string" || last instanceof Uint8Array) stream.write(last);
        return stream as never;
      };
    }
    if (this.hasLogs) watchOutput((level, text) => this.onOutput?.(level, text));
    process.on("exit", () => this.flush());
  }

  /** Resolves when the executor closes the pipe. */
  read(receive: (line: string) => void): Promise<void> {
    const pipe = new Socket({ fd: this.#input, writable: false }).setEncoding("utf8");
    let unread = "";
    pipe.on("data", (chunk: string) => {
      const lines = chunk.split("\n");
      lines[0] = unread + lines[0];
      unread = lines.pop() ?? "";
      // Calls that have ended in this turn are answered first, before a new handler can block the loop or end the process.
      setImmediate(() => {
        for (const line of lines) receive(line);
      });
    });
    return new Promise((resolve) => pipe.on("close", () => resolve()));
  }

  /** It goes out with all others that are sent before the event loop goes on. */
  send(line: string): void {
    this.#unsent += `${line}\n`;
    if (!this.#isDue) process.nextTick(() => this.flush());
    this.#isDue = true;
  }

  /** At once, so that it arrives even from a handler that never yields. `params` is JSON. */
  tell(method: string, params = "{}"): void {
    this.#unsent += `{"jsonrpc":"2.0","method":"${method}","params":${params}}\n`;
    this.flush();
  }

  flush(): void {
    const bytes = Buffer.from(this.#unsent);
    [this.#unsent, this.#isDue] = ["", false];
    for (let sent = 0; sent < bytes.length; ) {
      try {
        sent += writeSync(this.#output, bytes, sent);
      } catch (error) {
        // On macOS it shares its flags with standard output, which a preloaded module may have made non-blocking.
        if ((error as NodeJS.ErrnoException).code !== "EAGAIN") throw error;
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
      }
    }
  }
}
