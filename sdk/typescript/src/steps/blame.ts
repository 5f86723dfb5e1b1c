/** Finds the records that a failed call names in `forget`. */
import { attempt } from "../describe.js";

const MOST_ERRORS = 1_000;

export class Blame {
  /** The record that each error was thrown for. */
  readonly #sources = new Map<unknown, { name: string; waitType?: string }>();
  /** The failed steps that the handler has not gone past, and whether it has been given each. */
  readonly #unpassed = new Map<string, boolean>();

  stepFailed(name: string): void {
    this.#unpassed.set(name, false);
  }

  /** `isLast` is false in a replay, if an earlier call went further. */
  stepThrew(name: string, error: unknown, isLast: boolean): void {
    this.#sources.set(error, { name });
    if (isLast) this.#unpassed.set(name, true);
  }

  waitThrew(name: string, error: unknown, type: string): void {
    this.#sources.set(error, { name, waitType: type });
  }

  /** The handler has asked for something more. */
  wentOn(): void {
    if (!this.#unpassed.size) return;
    for (const [name, isGiven] of this.#unpassed) if (isGiven) this.#unpassed.delete(name);
  }

  /** The recorded type, if this is the very error that a wait has thrown. */
  typeOfWaitError(error: unknown): string | undefined {
    return this.#sources.get(error)?.waitType;
  }

  causesOf(thrown: unknown): { steps: string[]; waits: string[] } {
    const [steps, waits] = [new Set(this.#unpassed.keys()), new Set<string>()];
    const errors = new Set([thrown]);
    for (const error of errors) {
      const source = this.#sources.get(error);
      if (source) (source.waitType ? waits : steps).add(source.name);
      else if (errors.size < MOST_ERRORS) for (const each of attempt(() => within(error)) ?? []) errors.add(each);
    }
    return { steps: [...steps], waits: [...waits] };
  }
}

/** `error` and `suppressed` are those of a `SuppressedError`, which `using` makes. */
function within(thrown: unknown): unknown[] {
  const { cause, errors, error, suppressed } = thrown as Record<string, unknown>;
  return [cause, error, suppressed, ...(Array.isArray(errors) ? errors : [])].filter((each) => each !== undefined);
}
