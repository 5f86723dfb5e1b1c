// The like-for-like comparisons with peers as an SVG chart: a panel of bars for each, with the range of the runs as a whisker.
import { suites } from "../suites/index.mjs";
import { higherIsBetter, number, summary, unitOf } from "./rows.mjs";

/** Title, suite, workload and figure. */
const PANELS = [
  ["Node, instant handlers", "node", "instant", "rate"],
  ["Python, instant handlers", "python", "instant", "rate"],
  ["Node, handlers that wait 100 ms", "node", "waiting", "rate"],
  ["Python, handlers that wait 100 ms", "python", "waiting", "rate"],
  ["Node, submission to result, p50", "node", "latency", "p50_ms"],
  ["Python, submission to result, p50", "python", "latency", "p50_ms"],
];
const [MARGIN, PANEL, LABEL, BAR, TITLE, LINE, GAP] = [20, 440, 160, 205, 28, 24, 20];

const STYLE = `
  text { font: 12px system-ui, sans-serif; fill: #1f2328 }
  .title { font-size: 14px; font-weight: 600 }
  .note { font-size: 12px; font-weight: 400; fill: #59636e }
  .own { fill: #0969da }
  .peer { fill: #afb8c1 }
  path { stroke: #1f2328; fill: none }
`;

function panel({ title, figure, bars }, x, y) {
  const scale = (value) => LABEL + Math.round((value / Math.max(...bars.map((bar) => bar.most))) * BAR);
  const note = `${unitOf(figure).trim()}, ${higherIsBetter(figure) ? "more" : "less"} is better`;
  const rows = bars.map(({ name, median, least, most }, index) => {
    const middle = TITLE + index * LINE + 8;
    const kind = name === "Baton" ? "own" : "peer";
    return [
      `<text x="${LABEL - 8}" y="${middle + 4}" text-anchor="end">${name}</text>`,
      `<rect class="${kind}" x="${LABEL}" y="${middle - 8}" width="${scale(median) - LABEL}" height="16" rx="2"/>`,
      least < most ? `<path d="M${scale(least)} ${middle - 3}v6m0 -3H${scale(most)}m0 -3v6"/>` : "",
      `<text x="${scale(most) + 6}" y="${middle + 4}">${number(median)}</text>`,
    ].join("");
  });
  const heading = `<text class="title" y="14">${title}<tspan class="note" dx="8">${note}</tspan></text>`;
  return [`<g transform="translate(${x} ${y})">`, heading, ...rows, "</g>"].join("\n");
}

export function asSvg(records) {
  const panels = PANELS.map(([title, suite, workload, figure]) => {
    const runs = (name) => records[suite]?.figures[`${workload}/${name}/${figure}`];
    const names = Object.keys(suites[suite].workloads[workload]).filter(runs);
    return { title, figure, bars: names.map((name) => ({ name, ...summary(runs(name)) })) };
  }).filter(({ bars }) => bars.length);
  if (!panels.length) throw new Error("there is nothing to chart; run the suites `node` and `python` first");

  const drawn = [];
  let y = MARGIN;
  for (let first = 0; first < panels.length; first += 2) {
    const pair = panels.slice(first, first + 2);
    drawn.push(...pair.map((each, column) => panel(each, MARGIN + column * PANEL, y)));
    y += TITLE + LINE * Math.max(...pair.map(({ bars }) => bars.length)) + GAP;
  }
  const [width, height] = [2 * (MARGIN + PANEL), y + MARGIN];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img">`,
    "<title>Baton beside its peers</title>",
    `<style>${STYLE}</style>`,
    `<rect width="${width}" height="${height}" rx="6" fill="#fff"/>`,
    ...drawn,
    `<text class="note" x="${MARGIN}" y="${y + 4}">A bar is the median of the runs, and a whisker is their range.</text>`,
    "</svg>",
  ].join("\n");
}
