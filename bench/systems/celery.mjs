// Runs Celery's workers.
import { launchPython } from "./python.mjs";

export function startCelery(module, concurrency, pool, env = {}) {
  const quiet = ["--loglevel=ERROR", "--without-gossip", "--without-mingle", "--without-heartbeat"];
  launchPython("celery", [`--app=${module}`, "worker", `--concurrency=${concurrency}`, `--pool=${pool}`, ...quiet], env);
}
