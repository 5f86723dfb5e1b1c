// Runs the chosen suites. bench/run calls it twice: `plan` says what is to be done, and `measure` does it.
import { asText } from "../report/table.mjs";
import { suites } from "../suites/index.mjs";
import { describeMachine } from "./machine.mjs";
import { readOptions, usage } from "./options.mjs";
import { readResults, saveSuite } from "./results.mjs";
import { runSuite } from "./suite.mjs";

async function measure({ plans, bin, otherBin, otherSdk, out, quick }) {
  const machine = await describeMachine();
  if (machine.filesystem === "tmpfs") console.error("warning: the data is in memory; set TMPDIR to a disk");
  const programs = { BENCH_BIN: bin, BENCH_OTHER_BIN: otherBin, BENCH_OTHER_SDK: otherSdk };
  const records = {};
  for (const plan of plans) {
    records[plan.name] = { quick, machine, ...(await runSuite(suites[plan.name], plan, programs)) };
    saveSuite(out, plan.name, records[plan.name]);
  }
  console.log(`\n${asText(records)}\nThe figures are in ${out}`);
  return Object.values(records).some((record) => record.failures.length) ? 1 : 0;
}

// Exit handlers stop the trial that is under way.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(130));

try {
  const options = readOptions(process.argv.slice(3));
  if (process.argv[2] === "measure") process.exit(await measure(options));
  // A file that cannot be merged into is refused now, not after the first suite.
  readResults(options.out);
  console.log(options.help ? usage : options.build ? "build" : "measure");
} catch (error) {
  console.error(`bench: ${error.message}`);
  process.exit(2);
}
