/**
 * Copies what a handler writes into its task's log. Each entry is sent at once. So none is lost in a crash, and a handler
 * that logs faster than the executor reads waits for it, as it does for its own output.
 */
import type { ChildProcess } from "node:child_process";
import { type Running, running } from "../running.js";
import { Within } from "../steps/within.js";
import type { OutputListener } from "./output.js";

/** What the executor keeps of one entry, less room for the mark of a cut. */
const ENTRY_BYTES = 8_000;

export class TaskLogs {
  /** The calls that have a log, each with the line that it has not ended yet. */
  readonly #unended = new Map<Running, string>();
  readonly #childOutputs = new WeakSet<object>();

  open(call: Running): void {
    this.#unended.set(call, "");
  }

  close(call: Running): void {
    const text = this.#unended.get(call);
    this.#unended.delete(call);
    if (text) send(call, "info", text);
  }

  noteChild({ stdout, stderr }: ChildProcess): void {
    for (const output of [stdout, stderr]) if (output) this.#childOutputs.add(output);
  }

  readonly write: OutputListener = (level, piece) => {
    const author = this.#author();
    const call = author instanceof Within ? author.call : author;
    const before = call && this.#unended.get(call);
    if (!call || before === undefined) return;
    const text = before + piece;
    const isWhole = text.endsWith("\n") || text.length >= ENTRY_BYTES;
    this.#unended.set(call, isWhole ? "" : text);
    if (isWhole) send(call, level, text);
  };

  #author(): Running | undefined {
    const origin = running.getStore();
    if (!origin || !("opener" in origin)) return origin;
    // A pool may have lent the socket to another call.
    const isOpeners = this.#unended.size === 1 || (origin.socket && this.#childOutputs.has(origin.socket));
    return isOpeners ? origin.opener : undefined;
  }
}

function send(call: Running, level: string, text: string): void {
  if (!text.trim()) return;
  const [bytes, half] = [Buffer.from(text.endsWith("\n") ? text.slice(0, -1) : text), ENTRY_BYTES / 2];
  const message =
    bytes.length > ENTRY_BYTES
      ? `${bytes.subarray(0, half)} [${bytes.length - ENTRY_BYTES} bytes cut] ${bytes.subarray(-half)}`
      : bytes.toString();
  call.tell("log", { level, message });
}
