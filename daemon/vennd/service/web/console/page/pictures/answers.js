// Choosing the picture for a result, and showing warnings and errors.

import { html, note } from "../dom.js";
import * as words from "../words.js";
import { cohorts, heatMap } from "./heat.js";
import { lines, seriesOf } from "./lines.js";
import { prepared } from "./rows.js";
import { scaleOf, track } from "./scale.js";
import * as tables from "./tables.js";

const MOST_WARNINGS = 20;
const CONTEXT = 200; // characters of a query, each side of an error

function gauge(answer) {
  const scale = scaleOf([answer]);
  const ticks = scale.ticks.map((tick) => html("span", {}, html("span", {}, words.number(tick))));
  const drawable = answer.estimate || answer.lower || answer.upper; // or the scale would be made up
  return drawable && html("div", { class: "single" }, track(answer, scale), html("div", { class: "ticks", "aria-hidden": true }, ticks));
}

function single(answer, funnel) {
  const bounded = answer.lower !== null || answer.upper !== null;
  const certainty = words.interval(answer) + (bounded && !answer.exact ? `, ${words.confidence(answer)}` : "");
  const evidence = `${words.counted(answer.samples, "sampled key")} in ${words.counted(answer.panes, "pane")}`;
  const after = `${words.unit(answer)} (${certainty})${words.partial(answer)}`.trim();
  const spread = answer.spread && answer.estimate !== null;
  return [
    html("p", { class: "headline" }, html("strong", {}, words.estimate(answer)), " ", html("span", {}, after)),
    funnel ? tables.funnel(funnel) : spread ? tables.percentiles(answer) : gauge(answer),
    note(`From ${evidence}, using ${answer.estimator}.`),
  ];
}

function picture(rows, { result, outline, timezone }) {
  if ("region" in rows[0]) return [tables.upset(rows, result.arguments, outline)];
  // Rows chosen by `top` have holes between them, which a line or a map would hide.
  if (!outline.top) {
    const map = cohorts(rows, outline) ?? heatMap(rows, outline);
    if (map) return [...map, tables.figures(rows, outline)];
    const series = "time" in rows[0] && seriesOf(rows);
    if (series) return [...lines(series, timezone), tables.figures(rows, outline)];
  }
  return [tables.bars(rows, outline), rows.some((row) => row.self) && note("A grey bar is a set matched with itself.")];
}

function body(reply) {
  const { plan, rows: given } = reply.result;
  if (plan) return tables.plan(plan);
  if (given?.length === 0) return [html("p", {}, "No rows: no sampled key fits this query.")];
  if (reply.outline.measure === "sample") return [tables.sample(given), note(`${words.counted(given.length, "sampled key")}.`)];
  const rows = prepared(reply);
  if (!given) return single(rows[0], reply.funnel);
  const certainty = rows.every((row) => row.exact)
    ? "all exact"
    : `with ${words.confidence(rows[0])} intervals`;
  const unit = rows[0].unit ? `, in ${rows[0].unit}` : "";
  const partial = rows.filter((row) => row.partial).length;
  return [
    note(`${words.counted(rows.length, "row")}${unit}, ${certainty}, using ${rows[0].estimator}.`),
    partial && note(`${words.counted(partial, "row")} ${partial === 1 ? "is partial: its" : "are partial: their"} time has not ended.`),
    ...picture(rows, reply),
  ];
}

function download(csv) {
  function onclick() {
    const href = URL.createObjectURL(new Blob([csv], { type: "text/csv" }));
    html("a", { href, download: "vennd.csv" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000); // once the browser has read it
  }
  return html("button", { type: "button", class: "more download", onclick }, "Download CSV");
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

// `reply` is what /api/answer gives.
export function answered(reply) {
  const omitted = reply.omitted && note(`The picture needs further queries, and one was refused: ${reply.omitted}`);
  const parts = [...body(reply), omitted].filter(Boolean);
  // The pictures' notes are gathered into one paragraph.
  const notes = parts.filter((part) => part.matches(".note"));
  const footer = html("footer", {}, note(notes.map((each) => each.textContent).join(" ")), download(reply.csv));
  return [...warnings(reply.result), ...parts.filter((part) => !notes.includes(part)), footer];
}

// A result in a few words, for a screen reader.
export function summary(reply) {
  const { plan, rows } = reply.result;
  if (plan) return "The plan is shown.";
  return rows ? words.counted(rows.length, "row") : words.withInterval(prepared(reply)[0]);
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
