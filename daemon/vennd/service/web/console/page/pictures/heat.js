// Grids of coloured cells: sets by sets, origins by destinations, and cohorts by age.

import { html, note, scrolling } from "../dom.js";
import * as words from "../words.js";
import { scaleOf, settingScale, track } from "./scale.js";
import { flag } from "./tables.js";
import { wallClock } from "./ticks.js";

const MOST_SETS = 30; // along one side
const MOST_SPANS = 62;

// The names along one side, in their own order. Of too many sets it keeps those with the largest
// totals, and of too many spans, the first.
function side(cells, which, spans) {
  const totals = new Map();
  for (const { [which]: name, row } of cells) {
    totals.set(name, (totals.get(name) ?? 0) + (row.self ? 0 : Math.abs(row.estimate)));
  }
  const names = [...totals.keys()];
  if (spans) return { shown: names.slice(0, MOST_SPANS), count: names.length };
  const largest = [...names].sort((a, b) => totals.get(b) - totals.get(a)).slice(0, MOST_SETS);
  return { shown: names.filter((name) => largest.includes(name)), count: names.length };
}

function cell(row, scale, most, joint) {
  if (!row) return html("td");
  const heat = most && !row.self ? Math.abs(row.estimate) / most : 0;
  const title = `${words.labels(row).join(joint)}: ${words.withInterval(row)}`;
  return html(
    "td",
    { title, class: `${row.self ? "self" : ""}${row.partial ? " unfinished" : ""}`, style: { "--heat": heat } },
    flag(row),
    row.estimate === null ? "–" : words.estimate(row),
    !row.exact && !row.self && row.estimate !== null && track(row, scale),
  );
}

// Each of `cells` has a `row`, and the names of its place `down` and `across`. `spans` says which
// of those two sides are spans of time.
function grid(cells, { kind = "", corner, spans, joint = " · ", grey = "A grey cell is a set matched with itself" }) {
  const [down, across] = [side(cells, "down", spans[0]), side(cells, "across", spans[1])];
  const placed = new Map(cells.map((each) => [JSON.stringify([each.down, each.across]), each.row]));
  const rows = cells.map((each) => each.row);
  const scale = scaleOf(rows);
  const most = settingScale(rows).reduce((found, row) => Math.max(found, Math.abs(row.estimate)), 0);
  const line = (first) => html(
    "tr",
    {},
    html("th", { scope: "row" }, html("span", { title: first }, first)),
    across.shown.map((second) => cell(placed.get(JSON.stringify([first, second])), scale, most, joint)),
  );
  const parts = (name) => name.split(/(?<=[/[])|(?=\.\.)/); // where a heading may wrap
  const crowded = across.shown.flatMap(parts).some((part) => part.length > Math.max(5, 100 / across.shown.length));
  const titles = across.shown.map((name) => html(
    "th",
    { scope: "col", class: crowded ? "upright" : "" },
    html("span", { title: name }, crowded ? name : parts(name).map((part) => html("span", { class: "part" }, part))),
  ));
  const head = html("thead", {}, html("tr", {}, html("td", {}, corner), titles));
  const map = html("table", { class: `heat ${kind}` }, head, html("tbody", {}, down.shown.map(line)));
  const cut = down.count > down.shown.length || across.count > across.shown.length;
  return [
    scrolling("Heat map", map),
    rows.some((row) => row.self) && note(`${grey}, and does not set the scale.`),
    cut && note(`The map shows ${down.shown.length} by ${across.shown.length} of ${down.count} by ${across.count}; the table has all.`),
  ];
}

const distinct = (cells) => new Set(cells.map(({ down, across }) => JSON.stringify([down, across]))).size === cells.length;

// The map of a query with two `each`; null for any other.
export function heatMap(rows, { axes, directed }) {
  if (rows[0].sets?.length !== 2 || "group" in rows[0]) return null;
  const cells = rows.map((row) => ({ row, down: row.sets[0], across: row.sets[1] }));
  const direction = directed ? { kind: "directed", corner: "To →\nFrom ↓", joint: " → " } : {};
  return distinct(cells) ? grid(cells, { spans: axes, ...direction }) : null;
}

// A label like JFK[2013-07-01..2013-07-07] has the start 2013-07-01.
const startOf = (label) => /\[([^[]*?)(?:\.\.[^[]*)?\]$/.exec(label)[1];

// Times are equal on the store's clock, and in their offsets if both have one.
const sameTime = (a, b) => (a.length > 10 && b.length > 10 ? a === b : wallClock(a) === wallClock(b));

// Each row's cohort and the start of its span, if the query crosses one series of spans with another.
function crossed(rows, { axes, every }) {
  if ("group" in rows[0] || rows[0].sets?.length !== axes.length || !axes.every(Boolean)) return null;
  if (every && axes.length === 1) return rows.map((row) => ({ row, down: row.sets[0], time: row.time }));
  return !every && axes.length === 2 ? rows.map((row) => ({ row, down: row.sets[0], time: startOf(row.sets[1]) })) : null;
}

// A line for each cohort and a column for each age, so that a column compares like with like.
// It is null unless the query has that form.
export function cohorts(rows, outline) {
  const found = crossed(rows, outline);
  if (!found) return null;
  const [names, times] = ["down", "time"].map((name) => [...new Set(found.map((each) => each[name]))]);
  if (names.length * times.length !== found.length || times.length === 1) return null;
  const born = new Map(names.map((name) => [name, times.findIndex((time) => sameTime(time, startOf(name)))]));
  const order = new Map(times.map((time, at) => [time, at]));
  const aged = found.map((each) => ({ ...each, age: order.get(each.time) - born.get(each.down) }));
  const earlier = aged.filter(({ age, row }) => age < 0 && row.estimate).length;
  if ([...born.values()].includes(-1) || (earlier && !outline.one_set)) {
    // The spans do not line up, or a triangle would hide something: keep the calendar's columns.
    const dated = found.map((each) => ({ ...each, across: words.moment(each.time) }));
    return outline.every ? grid(dated, { spans: [true, true] }) : null;
  }
  const own = new Map(aged.filter(({ age }) => age === 0).map(({ down, row }) => [down, row.estimate]));
  const greatest = aged.every(({ down, row }) => row.estimate <= own.get(down) * 1.000001);
  const alone = new Set(names.map((name) => name.slice(0, name.lastIndexOf("[")))).size === 1;
  const [, count, unit] = /(\d+)(\D+)/.exec(outline.every ?? outline.axes[1]);
  // Spans that have not begun are left blank.
  const ended = new Set(found.filter(({ row }) => !row.partial).map(({ time }) => time));
  const current = times.findIndex((time) => !ended.has(time));
  const begun = ({ time, row }) => current < 0 || order.get(time) <= current || row.estimate;
  const cells = aged.filter((each) => each.age >= 0 && begun(each)).sort((a, b) => a.age - b.age).map(({ row, down, age }) => ({
    row: { ...row, self: age === 0 && greatest },
    down: alone ? words.moment(startOf(down)) : down,
    across: `+${age * count}${unit}`,
  }));
  const look = { kind: "cohorts", corner: "Age →\nCohort ↓", spans: [true, true], grey: "A grey cell is a cohort's own span" };
  return [...grid(cells, look), earlier && note("The spans before each cohort's own are only in the table.")];
}
