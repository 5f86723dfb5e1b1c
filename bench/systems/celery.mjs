// Runs Celery's workers, and its client, which is python/celery_peer.py.
import { launch } from "../harness/processes.mjs";
import { python, pythonEnvironment, runPython } from "./python.mjs";

export function startCelery(module, concurrency, pool, env = {}) {
  const quiet = ["--loglevel=ERROR", "--without-gossip", "--without-mingle", "--without-heartbeat"];
  const worker = [`--app=${module}`, "worker", `--concurrency=${concurrency}`, `--pool=${pool}`, ...quiet];
  launch(python(), ["-m", "celery", ...worker], { ...pythonEnvironment(), ...env });
}

export function celery(workload, count, concurrency, pool = "prefork") {
  startCelery("celery_peer", concurrency, pool);
  return runPython("celery_peer", [workload, count]);
}
