// Answers through time: a line for the estimate, in a band for the interval.

import { html, note, svg } from "../dom.js";
import * as words from "../words.js";
import { reach, scaleOf, settingScale } from "./scale.js";
import { flag, PERCENTILES } from "./tables.js";
import { timeTicks } from "./ticks.js";

const COLOURS = 6; // the --series-N of the style sheet
const [HEIGHT, TOP, BOTTOM, RIGHT] = [320, 24, 40, 14];
const LETTER = 7.5; // pixels, about
const TICK_ROOM = 64; // pixels for each tick of time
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
    if (!series.has(identity)) series.set(identity, { name, points: new Map(), size: 0, self: row.self });
    const line = series.get(identity);
    if (line.points.has(row.time)) return null;
    line.points.set(row.time, row);
    line.size += Math.abs(row.estimate);
  }
  return [...series.values()];
}

const colour = (index) => ({ "--series": `var(--series-${index + 1})` });

// The stretches of a line between the times at which it has nothing to show. Partial rows are not
// joined to the others, or a span that is half over would look like a fall by half.
function runs(times, points) {
  const found = [[]];
  times.forEach((time, at) => {
    const row = points.get(time);
    const drawn = row && row.estimate !== null;
    if (!drawn || row.partial !== found.at(-1)[0]?.row.partial) found.push([]);
    if (drawn) found.at(-1).push({ at, row });
  });
  return found.filter((run) => run.length);
}

function drawRun(run, { x, y, scale }, dotted) {
  const place = (at, fraction) => `${x(at).toFixed(1)},${y(fraction).toFixed(1)}`;
  function band(name, ends) {
    const edge = (end) => run.map(({ at, row }) => place(at, ends(row)[end]));
    const points = [...edge(0), ...edge(1).reverse()].join(" ");
    return svg("polygon", { class: run.length === 1 ? `${name} lone` : name, points });
  }
  const spread = (row) => row.spread.map((end) => scale.at(end.estimate ?? row.estimate));
  const middle = run.map(({ at, row }) => place(at, scale.at(row.estimate)));
  const dots = dotted || run.length === 1 ? run : [];
  const { partial } = run[0].row;
  return svg(
    "g",
    partial ? { class: "unfinished" } : {},
    run[0].row.spread && band("spread", spread),
    band("band", (row) => reach(row, scale)),
    svg("polyline", { class: "line", points: middle.join(" ") }),
    dots.map(({ at, row }) => svg("circle", { cx: x(at), cy: y(scale.at(row.estimate)), r: partial ? 3.5 : 2.5 })),
  );
}

// Hatching behind the times from the first partial row on.
function drawUnfinished(series, times, { x, y, width }) {
  const first = times.findIndex((time) => series.some(({ points }) => points.get(time)?.partial));
  if (first < 0) return [];
  const tile = { id: "hatch", width: 6, height: 6, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
  const from = x(first - 0.5);
  return [
    svg("pattern", tile, svg("rect", { width: 2, height: 6 })),
    svg("rect", { class: "hatched", fill: "url(#hatch)", x: from, width: width - RIGHT - from, y: y(1), height: y(0) - y(1) }),
    svg("text", { x: width - RIGHT, y: TOP - 8, "text-anchor": "end" }, "unfinished"),
  ];
}

function drawAxes(times, { x, y, scale, left, width }, unit) {
  const levels = scale.ticks.flatMap((tick) => {
    const level = y(scale.at(tick));
    return [
      svg("line", { class: "rule", x1: left, x2: width - RIGHT, y1: level, y2: level }),
      svg("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, words.number(tick)),
    ];
  });
  const marks = timeTicks(times, Math.floor((width - left - RIGHT) / TICK_ROOM)).map(({ at, texts }) => {
    const half = (Math.max(...texts.map((text) => text.length)) * LETTER) / 2;
    const centre = Math.min(Math.max(x(at), half), width - half);
    return svg(
      "g",
      { class: "tick" },
      svg("line", { class: "rule", x1: x(at), x2: x(at), y1: y(0), y2: y(0) + 5 }),
      texts.map((text, line) => svg("text", { x: centre, y: y(0) + 19 + 15 * line, "text-anchor": "middle" }, text)),
    );
  });
  return [...levels, ...marks, unit ? svg("text", { x: left, y: TOP - 8 }, unit) : ""];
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
  const spread = (series[0].points.get(time)?.spread ?? []).map((end, at) => (
    end.estimate === null ? "" : html("span", { class: "faint" }, `${PERCENTILES[at]} ${words.withInterval({ ...end, partial: false })}`)
  ));
  return [html("span", { class: "faint" }, words.moment(time)), ...readings, ...spread];
}

// The chart is drawn in pixels, again at each new width, so that its text keeps its size.
function chart(series, times) {
  const rows = series.flatMap(({ points }) => [...points.values()]);
  const ends = rows.flatMap((row) => row.spread ?? []).map(({ estimate }) => ({ estimate, exact: true }));
  const scale = scaleOf([...rows.filter((row) => row.estimate !== null), ...ends]);
  const cursor = svg("line", { class: "cursor", y1: TOP, y2: HEIGHT - BOTTOM });
  const readout = html("p", { class: "readout", "aria-live": "polite" });
  const finished = (row) => row && !row.partial && row.estimate !== null;
  const latest = times.findLastIndex((time) => series.some(({ points }) => finished(points.get(time))));
  let [frame, chosen] = [frameOf(800, times, scale), Math.max(latest, 0)];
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
      runs(times, points).map((run) => drawRun(run, frame, times.length <= MOST_DOTTED)),
    ));
    plot.replaceChildren(...drawUnfinished(series, times, frame), ...drawAxes(times, frame, rows[0].unit), cursor, ...drawn);
    choose(chosen);
  });
  resizes.observe(box);
  return [box, readout];
}

export function lines(all, timezone) {
  const series = settingScale(all.map((line) => ({ ...line, estimate: line.size })));
  const every = new Set(series.flatMap(({ points }) => [...points.keys()]));
  const times = [...every].sort((a, b) => Date.parse(a) - Date.parse(b));
  const largest = [...series].sort((a, b) => b.size - a.size).slice(0, COLOURS);
  const spread = series[0].points.get(times[0])?.spread;
  const remarks = [
    `Times are in ${timezone}.`,
    spread && "The line is the median, the strong band is its interval, and the faint band holds the middle 80% of journeys.",
    series.length < all.length && "A set matched with itself is only in the table.",
    series.length > COLOURS && `The largest ${COLOURS} of ${series.length} lines are drawn; the table has all.`,
  ];
  return [...chart(series.filter((line) => largest.includes(line)), times), note(remarks.filter(Boolean).join(" "))];
}
