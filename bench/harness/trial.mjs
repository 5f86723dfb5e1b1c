// One trial, in a process of its own. Its parent ends the whole process group once it has the outcome.
import { suites } from "../suites/index.mjs";
import { logTails } from "./processes.mjs";

const { name, workload, contender, size } = JSON.parse(process.argv[2]);
const fail = (error) => process.send({ error: `${error?.stack ?? error}${logTails()}` });
process.on("uncaughtException", fail);
process.on("disconnect", () => process.kill(-process.pid, "SIGKILL"));

try {
  const trial = workload === "prepare" ? suites[name].prepare : suites[name].workloads[workload][contender];
  const figures = (await trial(size)) ?? {};
  for (const [figure, value] of Object.entries(figures)) {
    if (!Number.isFinite(value)) throw new Error(`${figure} came out as ${value}`);
  }
  process.send({ figures });
} catch (error) {
  fail(error);
}
