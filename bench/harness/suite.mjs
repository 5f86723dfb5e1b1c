// Runs a suite's trials, interleaved, each in a process group of its own and on clean servers.
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, rmSync } from "node:fs";
import { loadavg } from "node:os";
import { number } from "../report/rows.mjs";
import { cleanServers } from "./servers.mjs";

const TRIAL_SECONDS = 600;

function killGroup(pid) {
  try {
    process.kill(-pid, "SIGKILL");
  } catch (error) {
    if (error.code !== "ESRCH") throw error;
  }
}

async function runTrial(order, programs, seconds) {
  const scratch = `${process.env.BENCH_DIR}/trial`;
  rmSync(scratch, { recursive: true, force: true, maxRetries: 5 });
  mkdirSync(scratch);
  await cleanServers("fresh");
  const env = { ...process.env, ...programs, BENCH_SCRATCH: scratch };
  const child = fork(new URL("trial.mjs", import.meta.url), [JSON.stringify(order)], { detached: true, env });
  const kill = () => killGroup(child.pid);
  let outcome;
  const timer = setTimeout(() => {
    outcome ??= { error: `it took more than ${seconds} s` };
    kill();
  }, seconds * 1000);
  process.on("exit", kill);
  child.on("message", (message) => {
    outcome ??= message;
    kill();
  });
  const [code, signal] = await once(child, "exit");
  kill();
  clearTimeout(timer);
  process.off("exit", kill);
  if (!outcome?.figures) throw new Error(outcome?.error ?? `its driver ended with ${signal ?? code}`);
  return outcome.figures;
}

/** Each run starts with another contender, so that none always follows the same one. */
function* schedule(suite, runs) {
  for (let run = 0; run < runs; run++) {
    for (const [workload, trials] of Object.entries(suite.workloads)) {
      const names = Object.keys(trials);
      for (const place of names.keys()) yield { workload, contender: names[(place + run) % names.length], run };
    }
  }
}

/** A trial that fails is recorded and not tried again; the others go on. `programs` is added to each one's environment. */
export async function runSuite(suite, { name, runs, size }, programs) {
  const record = { at: new Date().toISOString(), load: loadavg()[0], size, figures: {}, failures: [] };
  const seconds = (suite.timeout ?? TRIAL_SECONDS) + (size.seconds ?? 0);

  async function attempt(workload, contender, run) {
    const trial = `${workload}/${contender}`;
    if (record.failures.some((failure) => failure.trial === trial)) return;
    const [label, began] = [`${name} ${run + 1}/${runs} ${trial}`, performance.now()];
    try {
      const figures = Object.entries(await runTrial({ name, workload, contender, size }, programs, seconds));
      for (const [figure, value] of figures) (record.figures[`${trial}/${figure}`] ??= []).push(value);
      const shown = figures.map(([figure, value]) => `${figure}=${number(value)}`).join(" ");
      console.error(`${label} (${number((performance.now() - began) / 1000)} s) ${shown}`);
    } catch (error) {
      record.failures.push({ trial, error: error.message.split("\n")[0] });
      console.error(`${label} FAILED: ${error.message}`);
    }
  }

  if (suite.prepare) await attempt("prepare", "once", 0);
  if (!record.failures.length) {
    for (const { workload, contender, run } of schedule(suite, runs)) await attempt(workload, contender, run);
  }
  await cleanServers("(fresh|kept)").catch((error) =>
    record.failures.push({ trial: "cleaning", error: error.message }),
  );
  return record;
}
