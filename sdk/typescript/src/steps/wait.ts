/** One wait, from when the handler asks for it until it is given what the outcome means. */
import { describe } from "../describe.js";
import { Permanent } from "../errors.js";
import { validate } from "../schema.js";
import { filledIn } from "./defaults.js";
import type { Ask } from "./journal.js";
import { checked } from "./names.js";
import type { Recorded } from "./protocol.js";
import type { Request, Shared } from "./request.js";
import { errorOf, type Kind, Unread } from "./waits.js";

export class Wait implements Ask {
  readonly wait: string | undefined;
  readonly takesMessage: boolean | undefined;
  readonly #shared: Shared;
  readonly #request: Request;
  readonly #kind: Kind;

  /** `fields` is what `kind.ask` gave, if the wait has no record. */
  constructor(
    shared: Shared,
    request: Request,
    readonly name: string,
    kind: Kind,
    fields: string | undefined,
  ) {
    this.#shared = shared;
    this.#request = request;
    this.#kind = kind;
    this.wait = fields && `{"name":${JSON.stringify(name)},${fields}}`;
    this.takesMessage = kind.takesMessage;
  }

  isGivenUp(): boolean {
    return this.#request.isGivenUp();
  }

  reject(error: unknown): void {
    this.#request.rejectQuietly(error);
  }

  give({ result = null, error }: Recorded): void {
    if (error) {
      this.#throw(errorOf(error), error.type);
      return;
    }
    try {
      const value = this.#kind.read ? this.#kind.read(result) : result;
      if (value instanceof Unread) this.#shared.journal.pauseFor(this.#read(value));
      else this.#request.resolve(value);
    } catch (cause) {
      this.reject(this.#misfit(cause, "invalid_result"));
    }
  }

  /** Gives the function that hands it over. A schema may take its time. */
  async #read({ schema, sent, wrap }: Unread): Promise<() => void> {
    const { journal } = this.#shared;
    const note = `${this.name} (hidden)`;
    const noted = journal.records.past(note);
    let value: unknown;
    try {
      value = await validate(schema, noted ? noted.result : sent);
    } catch (cause) {
      return () => this.#throw(this.#misfit(cause, "invalid_message"), "invalid_message");
    }
    const filled = noted ? undefined : await filledIn(schema, sent, value, `the message of \`${this.name}\``);
    return () => {
      try {
        if (filled instanceof Error) throw filled;
        if (filled && !journal.isClosed) journal.note(checked(note), `"result":${filled}`);
        this.#request.resolve(wrap(value));
      } catch (error) {
        this.#shared.refuse(error as Error);
        this.#shared.raise(this.#request);
      }
    };
  }

  #misfit(cause: unknown, type: string): Error {
    const message = `what is recorded for the step \`${this.name}\` does not fit: ${describe(cause).message}`;
    return new Permanent(message, { type });
  }

  #throw(error: Error, type: string): void {
    this.#shared.blame.waitThrew(this.name, error, type);
    this.reject(error);
  }
}
