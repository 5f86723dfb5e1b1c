// The command line of bench/run.
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { suites } from "../suites/index.mjs";

/** The sizes that every suite has: tasks run at once by a worker, and batches in flight from the client. */
const COMMON = { slots: 256, submitters: 1 };
const DAEMONS = ["baton-manager", "baton-executor"];

export const usage = `Usage: bench/run [SUITE]... [--quick] [--runs N] [--set SIZE=N]... [--bin DIR] [--against DIR [--its-sdk DIR]] [--out FILE]

  --quick       tiny sizes, to check the harness; the figures mean nothing
  --runs N      runs of each contender; 3 unless the suite says otherwise
  --set SIZE=N  change a size: ${Object.keys(COMMON).join(", ")}, or one of those listed below
  --bin DIR     use these binaries, and build none
  --against DIR the binaries of another build, for the suite "builds", which is left out without them
  --its-sdk DIR that build's sdk directory, so that it runs with its own libraries and not this checkout's
  --out FILE    merge the figures into FILE, not target/bench/results.json (quick.json with --quick)

Suites; with none named, all are run:

${Object.entries(suites)
  .map(([name, suite]) => `  ${name.padEnd(10)}${suite.about} (${Object.keys(suite.sizes).join(", ")})`)
  .join("\n")}`;

function count(place, text) {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`${place}: expected a whole number above 0, found "${text}"`);
  return Number(text);
}

function holding(flag, directory, programs) {
  const path = resolve(directory);
  const missing = programs.find((program) => !existsSync(`${path}/${program}`));
  if (missing) throw new Error(`${flag}: there is no ${missing} in ${path}`);
  return path;
}

export function readOptions(args) {
  const [flag, text] = [{ type: "boolean" }, { type: "string" }];
  const options = { help: flag, quick: flag, runs: text, bin: text, against: text, "its-sdk": text, out: text, set: { ...text, multiple: true } };
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const canRun = (name) => values.against || !suites[name].needsOtherBuild;
  const names = positionals.length ? [...new Set(positionals)] : Object.keys(suites).filter(canRun);
  const runs = values.runs === undefined ? undefined : count("--runs", values.runs);
  const plans = names.map((name) => {
    if (!Object.hasOwn(suites, name)) throw new Error(`there is no suite "${name}"; --help lists them`);
    if (!canRun(name)) throw new Error(`the suite "${name}" needs --against DIR`);
    const own = Object.entries(suites[name].sizes).map(([key, size]) => [key, values.quick ? size.quick : size.full]);
    return { name, runs: runs ?? suites[name].runs ?? 3, size: { ...COMMON, ...Object.fromEntries(own) } };
  });
  for (const [key, value = ""] of (values.set ?? []).map((assignment) => assignment.split("="))) {
    const affected = plans.filter((plan) => Object.hasOwn(plan.size, key));
    if (!affected.length) throw new Error(`--set: no chosen suite has a size "${key}"; --help lists them`);
    for (const plan of affected) plan.size[key] = count(`--set ${key}`, value);
  }
  const bin = values.bin ? holding("--bin", values.bin, DAEMONS) : resolve(`${process.env.BENCH_TARGET}/release`);
  const otherBin = values.against && holding("--against", values.against, [...DAEMONS, "baton"]);
  if (values["its-sdk"] && !otherBin) throw new Error("--its-sdk needs --against DIR");
  const otherSdk = values["its-sdk"] && holding("--its-sdk", values["its-sdk"], ["python/src", "typescript/src"]);
  const out = resolve(values.out ?? `${process.env.BENCH_TARGET}/bench/${values.quick ? "quick" : "results"}.json`);
  return { plans, bin, otherBin, otherSdk, out, help: values.help, quick: Boolean(values.quick), build: !values.bin };
}
