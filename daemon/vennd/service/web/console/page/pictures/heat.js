// The heat map of a query with two `each`.

import { html, note, scrolling } from "../dom.js";
import { scaleOf, track } from "./scale.js";
import { flag } from "./tables.js";
import * as words from "../words.js";

const MOST_A_SIDE = 30;

// The names along one side, in their own order; of too many, those with the largest totals.
function side(rows, which) {
  const totals = new Map();
  for (const { sets, estimate } of rows) {
    totals.set(sets[which], (totals.get(sets[which]) ?? 0) + Math.abs(estimate));
  }
  const names = [...totals.keys()];
  const largest = [...names].sort((a, b) => totals.get(b) - totals.get(a)).slice(0, MOST_A_SIDE);
  return { shown: names.filter((name) => largest.includes(name)), count: names.length };
}

function cell(row, scale, most) {
  if (!row) return html("td");
  const heat = most ? Math.abs(row.estimate) / most : 0;
  return html(
    "td",
    { title: `${words.label(row)}: ${words.withInterval(row)}`, style: { "--heat": heat } },
    flag(row),
    row.estimate === null ? "–" : words.estimate(row),
    !row.exact && track(row, scale),
  );
}

export function heatMap(rows) {
  const [down, across] = [side(rows, 0), side(rows, 1)];
  const cells = new Map(rows.map((row) => [JSON.stringify(row.sets), row]));
  const scale = scaleOf(rows);
  const most = rows.reduce((found, row) => Math.max(found, Math.abs(row.estimate)), 0);
  const line = (first) => html(
    "tr",
    {},
    html("th", { scope: "row" }, html("span", { title: first }, first)),
    across.shown.map((second) => cell(cells.get(JSON.stringify([first, second])), scale, most)),
  );
  const crowded = across.shown.join("").length > 80;
  const titles = across.shown.map((name) => html(
    "th",
    { scope: "col", class: crowded ? "upright" : "" },
    html("span", { title: name }, name),
  ));
  const head = html("thead", {}, html("tr", {}, html("td"), titles));
  const map = html("table", { class: "heat" }, head, html("tbody", {}, down.shown.map(line)));
  const cut = down.count > MOST_A_SIDE || across.count > MOST_A_SIDE;
  return [
    scrolling("Heat map", map),
    cut && note(`The map shows the largest ${down.shown.length} by ${across.shown.length} of ${down.count} by ${across.count}; the table has all.`),
  ];
}
