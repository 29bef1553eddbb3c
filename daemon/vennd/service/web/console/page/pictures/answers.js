// Choosing the picture for a result, and showing warnings and errors.

import { html, note } from "../dom.js";
import { heatMap } from "./heat.js";
import { lines, seriesOf } from "./lines.js";
import { scaleOf, track } from "./scale.js";
import * as tables from "./tables.js";
import * as words from "../words.js";

const MOST_WARNINGS = 20;
const CONTEXT = 200; // characters of a query, each side of an error

// A result does not name its measure, so the unit comes from the query.
const inSeconds = (text) => /^\s*travel\s*\(/i.test(text);

function single(answer, text) {
  const scale = scaleOf([answer]);
  const ticks = scale.ticks.map((tick) => html("span", {}, html("span", {}, words.number(tick))));
  const bounded = answer.lower !== null || answer.upper !== null;
  const certainty = words.interval(answer) + (bounded && !answer.exact ? `, ${words.confidence(answer)}` : "");
  const drawable = answer.estimate || answer.lower || answer.upper; // or the scale would be made up
  const evidence = `${words.counted(answer.samples, "sampled key")} in ${words.counted(answer.panes, "pane")}`;
  const unit = inSeconds(text) && answer.estimate !== null ? "seconds " : "";
  const after = `${unit}(${certainty})${words.partial(answer)}`;
  return [
    html("p", { class: "headline" }, html("strong", {}, words.estimate(answer)), " ", html("span", {}, after)),
    drawable && html("div", { class: "single" }, track(answer, scale), html("div", { class: "ticks", "aria-hidden": true }, ticks)),
    note(`From ${evidence}, using ${answer.estimator}.`),
  ];
}

// Rows chosen by `top` have holes between them, which a line or a map would hide.
const hasTop = (text) => /\btop\s+\d/i.test(text.replace(/"(?:[^"\\]|\\.)*"/gs, '""'));

function isGrid(rows) {
  const pairs = new Set(rows.map((row) => JSON.stringify(row.sets)));
  return rows[0].sets?.length === 2 && !("group" in rows[0]) && pairs.size === rows.length;
}

function picture(result, text) {
  const { rows } = result;
  if ("region" in rows[0]) return [tables.upset(rows, result.arguments)];
  if (!hasTop(text)) {
    if (isGrid(rows)) return [...heatMap(rows), tables.figures(rows)];
    const series = "time" in rows[0] && seriesOf(rows);
    if (series) return [...lines(series), tables.figures(rows)];
  }
  return [tables.bars(rows)];
}

function body(result, text) {
  const { plan, rows } = result;
  if (plan) return tables.plan(plan);
  if (!rows) return single(result, text);
  if (rows.length === 0) return [html("p", {}, "No rows: no sampled key fits this query.")];
  if ("probability" in rows[0]) return [tables.sample(rows), note(`${words.counted(rows.length, "sampled key")}.`)];
  const certainty = rows.every((row) => row.exact)
    ? "all exact"
    : `with ${words.confidence(rows[0])} intervals`;
  const unit = inSeconds(text) ? ", in seconds" : "";
  const partial = rows.filter((row) => row.partial).length;
  return [
    ...picture(result, text),
    note(`${words.counted(rows.length, "row")}${unit}, ${certainty}, using ${rows[0].estimator}.`),
    partial && note(`${words.counted(partial, "row")} ${partial === 1 ? "is partial: its" : "are partial: their"} time has not ended.`),
  ];
}

// Rows' own warnings are folded into one line, or they would push the picture out of view.
function warnings(result) {
  const notices = result.warnings.map((text) => html("p", { class: "notice warning" }, text));
  const marked = (result.rows ?? []).filter((row) => row.warnings?.length);
  if (marked.length === 0) return notices;
  const items = marked.slice(0, MOST_WARNINGS).map((row) => {
    const name = [...words.labels(row), ...(row.region ?? [])].join(" · ");
    return html("li", {}, html("b", {}, name), `: ${row.warnings.join("; ")}`);
  });
  if (marked.length > MOST_WARNINGS) items.push(html("li", {}, "… the table has the others."));
  const title = html("summary", {}, `Warnings on the ${words.counted(marked.length, "row")} marked `, html("b", {}, "!"));
  return [...notices, html("details", { class: "notice warning" }, title, html("ul", {}, items))];
}

export function answered(result, text) {
  return [...warnings(result), ...body(result, text)].filter(Boolean);
}

// A result in a few words, for a screen reader.
export function summary(result) {
  if (result.plan) return "The plan is shown.";
  return result.rows ? words.counted(result.rows.length, "row") : words.withInterval(result);
}

// The daemon counts code points, and JavaScript counts UTF-16 units.
export function splitAt(text, position) {
  const before = Array.from(text).slice(0, position).join("");
  const [fault] = /^(?:"(?:[^"\\]|\\.)*"|[\p{L}\p{N}\p{M}_./:*?-]+|.|)/su.exec(text.slice(before.length));
  return [before, fault, text.slice(before.length + fault.length)];
}

export function refused(error, text) {
  const message = html("p", { class: "notice bad", role: "alert" }, error.message);
  if (error.position === undefined) return [message];
  const [before, fault, after] = splitAt(text, error.position);
  const lead = before.length > CONTEXT ? `…${before.slice(-CONTEXT)}` : before;
  const tail = after.length > CONTEXT ? `${after.slice(0, CONTEXT)}…` : after;
  return [message, html("pre", { class: "fault" }, lead, html("mark", {}, fault || " "), tail)];
}
