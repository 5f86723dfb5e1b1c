/** The worker process that `baton worker` and `baton dev` start: it takes the pipes, imports a file, and serves its `app`. */
import { resolve } from "node:path";
import { isatty } from "node:tty";
import { pathToFileURL } from "node:url";
import { traceOf } from "../describe.js";
import { Pipes, SERVE } from "./pipes.js";
import { refuseWindows } from "./platform.js";

type Servable = { [SERVE]?: (pipes: Pipes) => Promise<void> };

/** For what a framework's own build does, and a worker that reads the source does not. */
const ADVICE: [RegExp, string][] = [
  [
    /decorator|ColumnTypeUndefined|typeorm/i,
    "A worker reads TypeScript with tsx, which emits no metadata for decorators. Compile first, with `tsc` or " +
      "`nest build`, and give the worker the .js file.",
  ],
  [
    /server-only|only be used from a Server Component/,
    "A module imports `server-only`. Start the worker with NODE_OPTIONS=--conditions=react-server, and have the " +
      "package `server-only` installed; or compile first, with a bundler.",
  ],
];

async function main(file: string, pipes: Pipes): Promise<void> {
  if (/\.[cm]?ts$/.test(file)) {
    require("tsx/cjs/api").register();
    (await import("tsx/esm/api")).register();
  }
  const exported: { app?: Servable; default?: Servable & { app?: Servable } } = await import(pathToFileURL(file).href);
  const serve = (exported.app ?? exported.default?.app ?? exported.default)?.[SERVE];
  if (!serve) throw `${file} needs a line such as \`export const app = new Baton("shop")\``;
  await serve(pipes);
}

refuseWindows();
if (process.argv.length !== 3 || isatty(0)) {
  console.error("This is a Baton worker, which an executor starts. Run `baton dev FILE` or `baton worker FILE`.");
  process.exit(2);
}
// First of all, since imports print and read too.
const pipes = new Pipes();
main(resolve(process.argv.pop() ?? ""), pipes).then(
  () => process.exit(0),
  (error) => {
    const trace = traceOf(error);
    const advice = ADVICE.find(([sign]) => sign.test(trace))?.[1];
    pipes.tell("cannot_start", JSON.stringify({ message: advice ? `${trace}\n\n${advice}` : trace }));
    process.exit(1);
  },
);
