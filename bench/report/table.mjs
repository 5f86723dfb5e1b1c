// The report as a table, for a terminal or in Markdown.
import { suites } from "../suites/index.mjs";
import { number, workOut } from "./rows.mjs";

const HEAD = ["Measure", "Baton", "Beside", "Ratio", "Target"];

function figure(value, unit = "") {
  if (!value) return "not measured";
  const spread = value.least === value.most ? "" : ` (${number(value.least)}–${number(value.most)})`;
  return `${number(value.median)}${unit}${spread}`;
}

/** Each row as cells, each of which is a list of lines. */
function cells(records) {
  const rows = Object.entries(suites).flatMap(([name, suite]) =>
    records[name] ? suite.rows(records[name].size).map((row) => workOut(row, records[name].figures)) : [],
  );
  return rows.map(({ measure, value, rivals, unit, ratio, target, verdict }) => [
    [measure],
    [figure(value, unit)],
    rivals.map((rival) => `${rival.label}: ${figure(rival.value)}`),
    ratio === undefined ? [] : [`${ratio.toFixed(2)}×`],
    target ? [[target, verdict].filter(Boolean).join(": ")] : [],
  ]);
}

function hardware({ cpu, cores, memory_gb, system, filesystem, versions }) {
  const software = Object.entries(versions).map((entry) => entry.join(" "));
  return `${cores} cores of ${cpu}, ${memory_gb} GB, ${system}, ${filesystem}. ${software.join(", ")}.`;
}

function notes(records) {
  const all = Object.entries(records);
  const quick = all.filter(([, record]) => record.quick).map(([name]) => name);
  return [
    "Each figure is the median of its runs, with their range. A ratio is to the best of those beside it.",
    ...new Set(all.map(([, { machine }]) => `Client, workers and servers share ${hardware(machine)}`)),
    ...(quick.length ? [`Run with --quick, so their figures mean nothing: ${quick.join(", ")}.`] : []),
    ...all.flatMap(([name, { failures }]) => failures.map(({ trial, error }) => `FAILED: ${name} ${trial}: ${error}`)),
  ];
}

export function asText(records) {
  const rows = [HEAD.map((title) => [title]), ...cells(records)];
  const widths = HEAD.map((_, column) => Math.max(...rows.flatMap((row) => row[column].map((line) => line.length))));
  const lines = rows.flatMap((row) =>
    Array.from({ length: Math.max(...row.map((cell) => cell.length)) }, (_, line) =>
      row.map((cell, column) => (cell[line] ?? "").padEnd(widths[column])).join("  "),
    ),
  );
  return [...lines.map((line) => line.trimEnd()), "", ...notes(records)].join("\n");
}

export function asMarkdown(records) {
  const rows = [HEAD, HEAD.map(() => "---"), ...cells(records).map((row) => row.map((cell) => cell.join("<br>")))];
  return [rows.map((row) => `| ${row.join(" | ")} |`).join("\n"), ...notes(records)].join("\n\n");
}
