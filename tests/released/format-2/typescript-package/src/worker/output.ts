/** Shows a listener all that is written with `console`, `process.stdout` and `process.stderr`. */
import type { LogEntry } from "../backend.js";

export type OutputListener = (level: LogEntry["level"], text: string) => void;

/** The console's other methods end in one of these, or else are `info`. */
const LEVELS = { debug: "debug", warn: "warning", error: "error" } as const;

/** Before the application is imported, since loggers keep the functions that they find then. */
export function watchOutput(listen: OutputListener): void {
  let level: LogEntry["level"] = "info";
  for (const name of Object.keys(LEVELS) as (keyof typeof LEVELS)[]) {
    const original = console[name];
    console[name] = (...given: unknown[]) => {
      const outer = level;
      level = LEVELS[name];
      try {
        Reflect.apply(original, console, given);
      } finally {
        level = outer;
      }
    };
  }
  for (const stream of [process.stdout, process.stderr]) {
    const original = stream.write;
    stream.write = (chunk: string | Uint8Array, ...rest: unknown[]) => {
      const hasRoom = Reflect.apply(original, stream, [chunk, ...rest]);
      listen(level, typeof chunk === "string" ? chunk : new TextDecoder().decode(chunk));
      return hasRoom;
    };
  }
}
