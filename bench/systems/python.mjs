// The environment that has Baton's Python library and its peers, and the programs of ../python.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { launch } from "../harness/processes.mjs";
import { sdk } from "./other_build.mjs";

const run = promisify(execFile);
const home = () => `${process.env.BENCH_CACHE}/python`;

const sources = fileURLToPath(new URL("../python", import.meta.url));
const python = () => `${home()}/bin/python`;

export const pythonEnvironment = () => ({
  PATH: `${home()}/bin:${process.env.PATH}`,
  PYTHONPATH: `${sources}:${sdk()}/python/src`,
  PYTHONDONTWRITEBYTECODE: "1",
  // A worker that is killed leaves its temporary files behind.
  TMPDIR: process.env.BENCH_SCRATCH,
  BENCH_REDIS: process.env.BENCH_REDIS,
  ...(process.env.BENCH_ROUND_TRIP && { BENCH_ROUND_TRIP: process.env.BENCH_ROUND_TRIP }),
});

export async function installPython() {
  if (!existsSync(`${home()}/bin/pip`)) await run("python3", ["-m", "venv", home()]);
  await run(python(), ["-m", "pip", "install", "--quiet", "--requirement", `${sources}/requirements.txt`]);
}

export const launchPython = (module, args, env = {}) =>
  launch(python(), ["-m", module, ...args], { ...pythonEnvironment(), ...env });

/** Gives the figures that the module prints. */
export async function runPython(module, args, env = {}) {
  const { stdout } = await run(python(), ["-m", module, ...args.map(String)], { env: { ...pythonEnvironment(), ...env } });
  return JSON.parse(stdout);
}
