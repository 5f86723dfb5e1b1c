// Installs Celery, and runs its workers and its client, which is python/celery_peer.py.
import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { launch } from "../harness/processes.mjs";

const run = promisify(execFile);

export const sources = fileURLToPath(new URL("../python", import.meta.url));
export const python = () => `${process.env.BENCH_CACHE}/python/bin/python`;

export async function installCelery() {
  const home = `${process.env.BENCH_CACHE}/python`;
  if (!existsSync(`${home}/bin/pip`)) await run("python3", ["-m", "venv", home]);
  await run(python(), ["-m", "pip", "install", "--quiet", "--requirement", `${sources}/requirements.txt`]);
}

export async function celery(workload, count, { processes }) {
  const env = { PYTHONPATH: sources, PYTHONDONTWRITEBYTECODE: "1", BENCH_REDIS: process.env.BENCH_REDIS };
  const quiet = ["--loglevel=ERROR", "--without-gossip", "--without-mingle", "--without-heartbeat"];
  launch(python(), ["-m", "celery", "--app=celery_peer", "worker", `--concurrency=${processes}`, ...quiet], env);
  return JSON.parse((await run(python(), ["-m", "celery_peer", workload, String(count)], { env })).stdout);
}
