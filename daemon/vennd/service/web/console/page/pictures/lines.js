// Answers through time: a line for the estimate, in a band for the interval.

import { html, note, svg } from "../dom.js";
import { reach, scaleOf } from "./scale.js";
import { flag } from "./tables.js";
import * as words from "../words.js";

const COLOURS = 6; // the --series-N of the style sheet
const [HEIGHT, TOP, BOTTOM, RIGHT] = [300, 12, 28, 14];
const LETTER = 7.5; // pixels, about
const MOST_DOTTED = 62;

// The rows of each line, by time; or null if a line would have two rows at one time.
export function seriesOf(rows) {
  const series = new Map();
  // each(E, SPAN) puts the span in the name, where it would make a line of every point.
  const bySpan = new Set(rows.map((row) => JSON.stringify([row.sets, row.time]))).size
    === new Set(rows.map((row) => JSON.stringify(row.sets))).size;
  for (const row of rows) {
    const sets = (row.sets ?? []).map((name) => (bySpan ? name.replace(/\[[^[]*\]$/, "") : name));
    const name = [...sets, ...("group" in row ? [words.value(row.group)] : [])].join(" · ");
    const identity = JSON.stringify([sets, row.group]); // two groups can read alike
    if (!series.has(identity)) series.set(identity, { name, points: new Map(), size: 0 });
    const line = series.get(identity);
    if (line.points.has(row.time)) return null;
    line.points.set(row.time, row);
    line.size += Math.abs(row.estimate);
  }
  return [...series.values()];
}

const colour = (index) => ({ "--series": `var(--series-${index + 1})` });

// The stretches of a line between the times at which it has nothing to show.
function runs(times, points) {
  const found = [[]];
  times.forEach((time, at) => {
    const row = points.get(time);
    if (row && row.estimate !== null) found.at(-1).push({ at, row });
    else found.push([]);
  });
  return found.filter((run) => run.length);
}

function drawRun(run, { x, y, scale }, dotted) {
  const place = (at, fraction) => `${x(at).toFixed(1)},${y(fraction).toFixed(1)}`;
  const edge = (end) => run.map(({ at, row }) => place(at, reach(row, scale)[end]));
  const middle = run.map(({ at, row }) => place(at, scale.at(row.estimate)));
  const dots = dotted || run.length === 1 ? run : [];
  return [
    svg("polygon", {
      class: run.length === 1 ? "band lone" : "band",
      points: [...edge(0), ...edge(1).reverse()].join(" "),
    }),
    svg("polyline", { class: "line", points: middle.join(" ") }),
    ...dots.map(({ at, row }) => svg("circle", { cx: x(at), cy: y(scale.at(row.estimate)), r: 2.5 })),
  ];
}

function drawAxes(times, { x, y, scale, left, width }) {
  const levels = scale.ticks.flatMap((tick) => {
    const level = y(scale.at(tick));
    return [
      svg("line", { class: "rule", x1: left, x2: width - RIGHT, y1: level, y2: level }),
      svg("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, words.number(tick)),
    ];
  });
  const texts = times.map((time) => words.moment(time).replace(/ [+-][\d:]+$/, ""));
  const room = texts.reduce((most, text) => Math.max(most, text.length), 0) * LETTER;
  const every = Math.ceil(times.length / Math.max(1, Math.floor((width - left) / (room + 28))));
  const marks = texts.flatMap((text, at) => {
    if (at % every || x(at) + room / 2 > width + room / 4) return [];
    const centre = Math.min(Math.max(x(at), room / 2), width - room / 2);
    return [
      svg("line", { class: "rule", x1: x(at), x2: x(at), y1: y(0), y2: y(0) + 5 }),
      svg("text", { x: centre, y: HEIGHT - 8, "text-anchor": "middle" }, text),
    ];
  });
  return [...levels, ...marks];
}

function frameOf(width, times, scale) {
  const left = Math.max(...scale.ticks.map((tick) => words.number(tick).length)) * LETTER + 14;
  const step = (width - left - RIGHT) / times.length;
  return {
    scale,
    left,
    width,
    x: (at) => left + (at + 0.5) * step,
    y: (fraction) => TOP + (1 - fraction) * (HEIGHT - TOP - BOTTOM),
    nearest: (pixel) => Math.floor((pixel - left) / step),
  };
}

function readingsAt(time, series) {
  const readings = series.map(({ name, points }, index) => html(
    "span",
    { class: "reading", style: colour(index) },
    name && html("bdi", {}, name),
    points.has(time) && flag(points.get(time)),
    html("b", {}, points.has(time) ? words.withInterval(points.get(time)) : "no row"),
  ));
  return [html("span", { class: "faint" }, words.moment(time)), ...readings];
}

// The chart is drawn in pixels, again at each new width, so that its text keeps its size.
function chart(series, times) {
  const scale = scaleOf(series.flatMap(({ points }) => [...points.values()]));
  const cursor = svg("line", { class: "cursor", y1: TOP, y2: HEIGHT - BOTTOM });
  const readout = html("p", { class: "readout", "aria-live": "polite" });
  let [frame, chosen] = [frameOf(800, times, scale), times.length - 1];
  function choose(at) {
    chosen = Math.min(Math.max(at, 0), times.length - 1);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, frame.x(chosen));
    readout.replaceChildren(...readingsAt(times[chosen], series));
  }
  const plot = svg("svg", { height: HEIGHT, "aria-hidden": true });
  const box = html("div", {
    class: "lines",
    tabindex: 0,
    role: "application",
    "aria-label": "Line chart. The left and right arrows move through time.",
    onpointermove: (event) => choose(frame.nearest(event.clientX - box.getBoundingClientRect().left)),
    onkeydown(event) {
      const moves = { ArrowLeft: chosen - 1, ArrowRight: chosen + 1, Home: 0, End: Infinity };
      if (!(event.key in moves) || event.altKey) return;
      event.preventDefault();
      choose(moves[event.key]);
    },
  }, plot);
  const resizes = new ResizeObserver(() => {
    if (!box.isConnected) return resizes.disconnect();
    frame = frameOf(box.clientWidth, times, scale);
    const drawn = series.map(({ points }, index) => svg(
      "g",
      { style: colour(index) },
      runs(times, points).flatMap((run) => drawRun(run, frame, times.length <= MOST_DOTTED)),
    ));
    plot.replaceChildren(...drawAxes(times, frame), cursor, ...drawn);
    choose(chosen);
  });
  resizes.observe(box);
  return [box, readout];
}

export function lines(series) {
  const every = new Set(series.flatMap(({ points }) => [...points.keys()]));
  const times = [...every].sort((a, b) => Date.parse(a) - Date.parse(b));
  const largest = [...series].sort((a, b) => b.size - a.size).slice(0, COLOURS);
  return [
    ...chart(series.filter((line) => largest.includes(line)), times),
    series.length > COLOURS && note(`The largest ${COLOURS} of ${series.length} lines are drawn; the table has all.`),
  ];
}
