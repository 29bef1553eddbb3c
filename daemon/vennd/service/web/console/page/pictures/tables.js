// Answers that are tables: figures, bars, funnels, the UpSet plot, samples and plans.

import { html, note, scrolling } from "../dom.js";
import { scaleOf, track } from "./scale.js";
import * as words from "../words.js";

const FIRST_ROWS = 50;
export const PERCENTILES = ["10th percentile", "90th percentile"]; // of a row's `spread`

// A column has a `title`, a `kind` for the style sheet, and a `cell` that gives a row's content.
function table(name, columns, rows) {
  const titles = columns.map(({ title, kind }) => html("th", { scope: "col", class: kind }, title));
  const line = (row) => html("tr", {}, columns.map((c) => html("td", { class: c.kind }, c.cell(row))));
  const body = html("tbody");
  const more = html("button", { type: "button", class: "more", onclick: extend });
  function extend() {
    const shown = body.rows.length;
    body.append(...rows.slice(shown, Math.max(FIRST_ROWS, shown * 4)).map(line));
    more.textContent = `Show more (${words.number(body.rows.length)} of ${words.number(rows.length)} rows)`;
    more.hidden = body.rows.length === rows.length;
  }
  extend();
  const whole = html("table", { class: name }, html("thead", {}, html("tr", {}, titles)), body);
  return html("div", {}, scrolling("Rows", whole), more);
}

// A column for each of a row's sets, for its time, and for each field that it is grouped by.
function labelColumns([first], { axes, directed, every, fields }) {
  const sets = (first.sets ?? []).map((_, at, all) => ({
    title: directed && all.length === 2 ? ["From", "To"][at] : "Set",
    kind: "label",
    cell: (row) => row.sets[at],
  }));
  const timed = "time" in first && (every || !axes.some(Boolean)); // or a set's label has the time
  const groups = fields.map((title, at) => ({
    title,
    kind: "label",
    cell: ({ group }) => words.value(fields.length > 1 ? group[at] : group),
  }));
  return [...sets, ...(timed ? [{ title: "Time", kind: "label time", cell: (row) => words.moment(row.time) }] : []), ...groups];
}

export function flag({ warnings }) {
  const title = warnings.join("\n");
  return title && html("span", { class: "flag", role: "img", title, "aria-label": title }, "!");
}

function figureColumns(rows) {
  const title = rows.every((row) => row.exact) ? "Interval" : `${words.confidence(rows[0])} interval`;
  return [
    { title: rows[0].unit ? `Estimate, in ${rows[0].unit}` : "Estimate", kind: "figure", cell: (row) => [flag(row), words.estimate(row)] },
    { title, kind: "figure faint", cell: (row) => words.interval(row) + words.partial(row) },
  ];
}

function barColumn(rows) {
  const scale = scaleOf(rows);
  return { title: "", kind: "plot", cell: (row) => track(row, scale) };
}

// The figures behind a picture that cannot show them all.
export function figures(rows, outline) {
  const spread = (rows[0].spread ? PERCENTILES : []).map((title, at) => (
    { title, kind: "figure faint", cell: (row) => words.withInterval({ ...row.spread[at], unit: null, partial: false }) }
  ));
  const all = table("figures", [...labelColumns(rows, outline), ...figureColumns(rows), ...spread], rows);
  return html("details", {}, html("summary", {}, "As a table"), all);
}

export function bars(rows, outline) {
  return table("bars", [...labelColumns(rows, outline), barColumn(rows), ...figureColumns(rows)], rows);
}

// A median journey time, between a low and a high percentile.
export function percentiles(median) {
  const rows = [median.spread[0], median, median.spread[1]];
  const names = [PERCENTILES[0], "Median", PERCENTILES[1]];
  const label = { title: "Journeys", kind: "label time", cell: (row) => names[rows.indexOf(row)] };
  return table("bars", [label, barColumn(rows), ...figureColumns(rows)], rows);
}

// A bar for the keys that reach each step, over a paler one for those that reached the step before.
export function funnel(steps) {
  const [rows, scale] = [words.alike(steps), scaleOf(steps)];
  const percent = (value) => (value === null ? null : value * 100);
  const shares = words.alike(steps.slice(1).map(({ share }) => (
    { ...share, estimate: percent(share.estimate), lower: percent(share.lower), upper: percent(share.upper) }
  )));
  function share(row) {
    const found = shares[rows.indexOf(row) - 1];
    if (!found || found.estimate === null) return "";
    return [flag(found), `${words.estimate(found)}%`, !found.exact && html("span", { class: "faint" }, ` (${words.interval(found)})`)];
  }
  const columns = [
    { title: "Step", kind: "label", cell: (row) => row.step },
    { title: "", kind: "plot", cell: (row) => track(row, scale, rows[rows.indexOf(row) - 1]?.estimate) },
    ...figureColumns(rows),
    { title: "Of the step before", kind: "figure share", cell: share },
  ];
  return table("bars funnel", columns, rows);
}

// A row for each region, with a dot under each set that it is inside, and a line joining them.
export function upset(rows, sets, outline) {
  const columns = sets.map((name, at) => ({
    title: html("span", { title: name }, name),
    kind: sets.length > 4 || sets.some((each) => each.length > 12) ? "member upright" : "member",
    cell({ region }) {
      const inside = sets.map((each) => region.includes(each));
      const [first, last] = [inside.indexOf(true), inside.lastIndexOf(true)];
      const joins = `${first < at && at <= last ? " from" : ""}${first <= at && at < last ? " to" : ""}`;
      const dot = { class: inside[at] ? "dot in" : "dot", role: "img" };
      dot["aria-label"] = `${inside[at] ? "in" : "not in"} ${name}`;
      return html("span", { class: `joint${joins}` }, html("span", dot));
    },
  }));
  const labelled = labelColumns(rows, outline);
  const ordered = labelled.length ? rows : [...rows].sort((a, b) => b.estimate - a.estimate);
  return table("upset", [...labelled, ...columns, barColumn(rows), ...figureColumns(rows)], ordered);
}

export function sample(rows) {
  const names = [...new Set(rows.flatMap((row) => Object.keys(row.attrs)))].sort();
  const attribute = (name) => (row) => words.value(Object.hasOwn(row.attrs, name) ? row.attrs[name] : null);
  const figure = (name) => {
    const column = words.alike(rows.map((row) => ({ estimate: row[name], exact: true })));
    return (row) => words.estimate({ ...column[0], estimate: row[name] });
  };
  const columns = [
    { title: "Key", kind: "label", cell: (row) => words.value(row.key) },
    ...names.map((name) => ({ title: name, kind: "label", cell: attribute(name) })),
    { title: "Weight", kind: "figure", cell: figure("weight") },
    { title: "Probability", kind: "figure", cell: figure("probability") },
  ];
  return table("sample", columns, rows);
}

export function plan({ measure, estimator, rows, panes, entries, limiting, listed }) {
  const threshold = (pane) => (pane.threshold === null ? "exact" : words.number(pane.threshold, 3));
  const columns = [
    { title: "Set", kind: "label", cell: (pane) => pane.set },
    { title: "Time", kind: "time", cell: (pane) => words.moment(pane.time) },
    { title: "Sampled keys", kind: "figure", cell: (pane) => words.number(pane.entries) },
    { title: "Threshold", kind: "figure", cell: threshold },
  ];
  const work = `${measure} of ${words.counted(rows, "expression")}, using ${estimator},`;
  const reads = `${words.counted(panes, "pane")} with ${words.counted(entries, "sampled key")}`;
  const limit = limiting
    ? `Precision is limited by ${limiting.set} at ${words.moment(limiting.time)}, whose threshold is ${threshold(limiting)}.`
    : "Every pane holds all its keys.";
  return [
    html("p", { class: "plan" }, `The ${work} reads ${reads}. ${limit}`),
    table("panes", columns, listed),
    listed.length < panes && note(`The first ${listed.length} panes are listed.`),
  ];
}
