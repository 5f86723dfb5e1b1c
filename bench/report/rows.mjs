// Works out the rows of the report from a suite's raw figures.
//
// A suite's row has:
//   measure          what it is called
//   of               a figure, as "workload/contender/figure"
//   against          other contenders with the same figure, or figures by label; the ratio is to the best of them
//   atLeast, atMost  a target for the ratio of medians
//   orOver           a figure that meets `atLeast` whatever the ratio; or
//   under            a target for the figure itself
import { median } from "../harness/timing.mjs";

const UNITS = { rate: " tasks/s", ms: " ms", us: " µs", mb: " MB", bytes: " bytes", percent: "% of a core", tasks: " tasks" };

export const unitOf = (path) => UNITS[path.split(/[_/]/).at(-1)];

export const higherIsBetter = (path) => path.endsWith("rate");

export const number = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 3 });

export const summary = (runs) => runs && { median: median(runs), least: Math.min(...runs), most: Math.max(...runs) };

function rivalsOf({ of, against = [] }, figures) {
  const [workload, , figure] = of.split("/");
  const paths = Array.isArray(against)
    ? against.map((contender) => [contender, `${workload}/${contender}/${figure}`])
    : Object.entries(against);
  return paths.map(([label, path]) => ({ label, value: summary(figures[path]) }));
}

/** A row with any figure missing has no ratio and no verdict. */
export function workOut(row, figures) {
  const [value, rivals, unit] = [summary(figures[row.of]), rivalsOf(row, figures), unitOf(row.of)];
  const isWhole = value && rivals.every((rival) => rival.value);
  const best = higherIsBetter(row.of) ? Math.max : Math.min;
  const ratio =
    isWhole && rivals.length ? value.median / best(...rivals.map((rival) => rival.value.median)) : undefined;
  const [target, isMet] =
    (row.orOver && [`≥ ${row.atLeast}×, or ${number(row.orOver)}`, ratio >= row.atLeast || value?.median >= row.orOver]) ??
    (row.atLeast && [`≥ ${row.atLeast}×`, ratio >= row.atLeast]) ??
    (row.atMost && [`≤ ${row.atMost}×`, ratio <= row.atMost]) ??
    (row.under && [`< ${row.under}${unit}`, value?.median < row.under]) ??
    [];
  const verdict = target && isWhole ? (isMet ? "met" : "MISSED") : undefined;
  return { measure: row.measure, value, rivals, unit, ratio, target, verdict };
}
