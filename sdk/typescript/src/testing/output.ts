/** A task's stream and state in a test, by an executor's rules. */
import type { StreamEntry } from "../browser.js";
import { stringify } from "../json.js";
import type { Recorded } from "../steps/protocol.js";
import { ENTRY_COST } from "../worker/context.js";

const LIMIT = 16 << 20;

export class Output {
  state: unknown = null;
  #entries: StreamEntry[] = [];
  #last = 0;
  #round = 0;
  #bytes = 0;
  /** The sizes of what was emitted outside steps: before the last record, and since. */
  #kept: number[] = [];
  #tail: number[] = [];
  #toLeaveOut = 0;
  /** The sources whose work may be run again. */
  readonly #open = new Set<string>();
  /** The run that it is of. */
  #jobId: string | undefined;

  get room(): number {
    return this.#kept.reduce((sum, size) => sum + size, LIMIT - this.#bytes);
  }

  #sourceOf(step: string | null): string {
    const name = step ?? `(stage 0)${this.#kept.length ? `#${this.#kept.length + 1}` : ""}`;
    return this.#round ? `${name} (run ${this.#round + 1})` : name;
  }

  add(method: "emit" | "state", step: string | null, value: unknown): void {
    if (step === null && this.#toLeaveOut-- > 0) return;
    const [size, source] = [
      ENTRY_COST + (method === "emit" ? Buffer.byteLength(stringify(value)) : 0),
      this.#sourceOf(step),
    ];
    this.#bytes += size;
    if (step === null) this.#tail.push(size);
    if (method === "emit") this.#open.add(source);
    else [this.state, this.#entries] = [value, this.#entries.filter(({ kind }) => kind !== "state")];
    this.#entries.push({ id: ++this.#last, kind: method === "emit" ? "data" : "state", source, value });
  }

  keepTail(): void {
    this.#open.delete(this.#sourceOf(null));
    [this.#kept, this.#tail] = [this.#kept.concat(this.#tail), []];
  }

  noteStep({ name, error }: Recorded): void {
    this.keepTail();
    if (!error) this.#open.delete(this.#sourceOf(name));
    else if (name.includes(" (try ")) this.#reset(this.#sourceOf(name.slice(0, name.lastIndexOf(" (try "))));
  }

  #reset(source: string): void {
    if (this.#open.delete(source)) this.#entries.push({ id: ++this.#last, kind: "reset", source, value: null });
  }

  resetUnrecorded(records: Recorded[]): void {
    const spared = new Set(records.map(({ name }) => this.#sourceOf(name)));
    if (this.#tail.length) spared.add(this.#sourceOf(null));
    for (const source of this.#open) if (!spared.has(source)) this.#reset(source);
  }

  beginCall(jobId: string, records: Recorded[]): void {
    if (jobId !== this.#jobId) {
      this.continueAsNew(jobId);
      [this.#entries, this.#round] = [[], 0];
    }
    [this.#tail, this.#toLeaveOut] = [[], this.#kept.length];
    this.resetUnrecorded(records);
  }

  continueAsNew(jobId: string): void {
    if (this.#last) this.#round++;
    [this.#jobId, this.#bytes, this.#kept, this.#tail] = [jobId, 0, [], []];
    this.#open.clear();
  }

  after(id: number): StreamEntry[] {
    const isKnown = (this.#entries[0]?.id ?? Infinity) - 1 <= id && id <= this.#last;
    if (!id || isKnown) return this.#entries.filter((entry) => entry.id > id);
    const value = `the entry ${id} is unknown or too old, so the stream begins again`;
    return [{ id: 0, kind: "reset", source: null, value }, ...this.#entries];
  }
}
