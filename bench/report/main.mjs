// bench/render: prints saved figures.
import { readResults } from "../harness/results.mjs";
import { asSvg } from "./chart.mjs";
import { asMarkdown, asText } from "./table.mjs";

const [format, file] = process.argv.slice(2);
try {
  const render = new Map(Object.entries({ text: asText, markdown: asMarkdown, svg: asSvg })).get(format);
  if (!render) throw new Error("usage: bench/render text|markdown|svg [FILE]");
  const records = readResults(file);
  if (!Object.keys(records).length) throw new Error(`there are no figures in ${file}; bench/run makes them`);
  console.log(render(records));
} catch (error) {
  console.error(`bench: ${error.message}`);
  process.exitCode = 2;
}
