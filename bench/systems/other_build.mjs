// The build of --against, and the libraries that a trial uses.
import { execFile } from "node:child_process";
import { cpSync, symlinkSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const own = fileURLToPath(new URL("../../sdk", import.meta.url));
const copy = () => `${process.env.BENCH_DIR}/other-sdk`;
let isOther = false;

/** The directory that has the libraries `python` and `typescript`. */
export const sdk = () => (isOther && process.env.BENCH_OTHER_SDK ? copy() : own);

/** Compiles a copy of --its-sdk with this checkout's tools, so that nothing is written there. */
export async function buildOtherSdk() {
  const source = process.env.BENCH_OTHER_SDK;
  if (!source) return;
  for (const part of ["python/src", "typescript/src", "typescript/package.json", "typescript/tsconfig.json"]) {
    cpSync(`${source}/${part}`, `${copy()}/${part}`, { recursive: true });
  }
  symlinkSync(`${own}/typescript/node_modules`, `${copy()}/typescript/node_modules`);
  await promisify(execFile)("tsc", ["--project", `${copy()}/typescript`]);
}

/** For the rest of this trial, which has its own process. */
export function useOtherBuild() {
  process.env.BENCH_BIN = process.env.BENCH_OTHER_BIN;
  isOther = true;
}
