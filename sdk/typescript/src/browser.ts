/** Follows one task from a web page, with the token that `handle.token()` gives. It imports nothing. */

/** A `reset` says to throw away the earlier entries of its `source`, or with none, all of them. */
export interface StreamEntry<Value = unknown> {
  id: number;
  kind: "data" | "progress" | "state" | "reset" | "end";
  /** The step or stage that emitted it. */
  source: string | null;
  value: Value;
}

/** All that a page needs to draw a task. It is a new object each time. */
export interface Snapshot<Value = unknown, State = unknown> {
  /** What has been emitted, less what has been reset. */
  values: Value[];
  state: State | null;
  progress: { fraction: number; message: string } | null;
  /** Null until the task has ended. */
  status: string | null;
}

export interface TaskAddress {
  /** The manager's. */
  url: string;
  id: string;
  token?: string | undefined;
}

/** The manager refused the request, as when the token has expired. */
export class RequestRefused extends Error {
  override name = "RequestRefused";

  constructor(
    readonly status: number,
    detail: string,
  ) {
    super(detail);
  }
}

interface StreamOptions {
  after?: number | string | undefined;
  signal?: AbortSignal | undefined;
  /** For how many seconds a manager that is away is tried again. By default, for ever. */
  retryFor?: number;
  /** @internal */
  parse?: (text: string) => unknown;
}

/** A manager writes to an open stream every 15 s. */
const SILENCE_MS = 40_000;

export class LiveTask<Value = unknown, State = unknown> {
  readonly #address: TaskAddress;

  constructor(address: TaskAddress) {
    this.#address = address;
  }

  /** Gives the whole picture each time that it changes, until the task has ended. It reconnects by itself. */
  async *follow(options: Omit<StreamOptions, "after"> = {}): AsyncGenerator<Snapshot<Value, State>> {
    let kept: StreamEntry[] = [];
    const rest: Omit<Snapshot<Value, State>, "values"> = { state: null, progress: null, status: null };
    for await (const batch of this.#batches(options)) {
      for (const entry of batch) {
        const { kind, source, value } = entry;
        if (kind === "data") kept.push(entry);
        else if (kind === "reset") kept = kept.filter((earlier) => source !== null && earlier.source !== source);
        else if (kind === "end") rest.status = (value as { status: string }).status;
        else Object.assign(rest, { [kind]: value });
      }
      yield { values: kept.map((entry) => entry.value as Value), ...rest };
    }
  }

  /** Each entry, up to the `end`. It reconnects by itself. */
  async *stream(options: StreamOptions = {}): AsyncGenerator<StreamEntry> {
    for await (const batch of this.#batches(options)) yield* batch;
  }

  async state(): Promise<State | null> {
    return ((await (await this.#request("/state")).json()) as { state: State | null }).state;
  }

  async status(): Promise<string> {
    return ((await (await this.#request("")).json()) as { status: string }).status;
  }

  /** It needs the scope `message`. Those with the same `idempotencyKey` count once. */
  async send(name: string, value: unknown = null, { idempotencyKey }: { idempotencyKey?: string } = {}): Promise<void> {
    const headers = {
      "content-type": "application/json",
      ...(idempotencyKey && { "idempotency-key": idempotencyKey }),
    };
    const sent = { method: "POST", body: JSON.stringify(value), headers };
    await (await this.#request(`/message?name=${encodeURIComponent(name)}`, sent)).text();
  }

  async #request(rest: string, init: RequestInit = {}): Promise<Response> {
    const { url, id, token } = this.#address;
    const headers = { ...init.headers, ...(token && { authorization: `Bearer ${token}` }) } as Record<string, string>;
    const response = await fetch(`${url.replace(/\/+$/, "")}/v1/tasks/${encodeURIComponent(id)}${rest}`, {
      ...init,
      headers,
    });
    if (response.ok) return response;
    const problem = (await response.json().catch(() => null)) as { detail?: string } | null;
    throw new RequestRefused(response.status, problem?.detail ?? `status ${response.status}`);
  }

  async *#batches({ after = 0, signal, retryFor = Infinity, parse = JSON.parse }: StreamOptions) {
    for (let [tries, heardAt] = [0, Date.now()]; !signal?.aborted; tries++) {
      try {
        for await (const lines of this.#lines(after, signal)) {
          const batch = lines
            .filter((line) => line.startsWith("data:"))
            .map((line) => parse(line.slice(5)) as StreamEntry);
          const last = batch.at(-1);
          if (last) yield batch;
          if (last?.kind === "end") return;
          [after, tries, heardAt] = [last?.id ?? after, 0, Date.now()];
        }
      } catch (error) {
        const isFinal = error instanceof RangeError || (error instanceof RequestRefused && error.status < 500);
        if (signal?.aborted) return;
        // The first failure may come after a long quiet.
        if (!tries) heardAt = Date.now();
        if (isFinal || Date.now() - heardAt >= 1000 * retryFor) throw error;
      }
      await new Promise((resolve) => setTimeout(resolve, Math.min(100 * 2 ** tries, 2000)));
    }
  }

  async *#lines(after: number | string, signal: AbortSignal | undefined): AsyncGenerator<string[]> {
    const connection = new AbortController();
    const close = () => connection.abort();
    /** A connection can die in silence. */
    const inTime = <T>(work: Promise<T>) => {
      const timer = setTimeout(close, SILENCE_MS);
      return work.finally(() => clearTimeout(timer));
    };
    signal?.addEventListener("abort", close);
    try {
      const response = await inTime(
        this.#request(`/stream?after=${encodeURIComponent(after)}`, { signal: connection.signal }),
      );
      const [reader, decoder] = [response.body?.getReader(), new TextDecoder()];
      for (let rest = ""; reader; ) {
        const { done, value } = await inTime(reader.read());
        if (done) return;
        const lines = (rest + decoder.decode(value, { stream: true })).split("\n");
        rest = lines.pop() ?? "";
        yield lines;
      }
    } finally {
      signal?.removeEventListener("abort", close);
      close();
    }
  }
}
