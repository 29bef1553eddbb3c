// Example queries, one for each kind of picture, about the sets that are stored.

import { field, spelled } from "../words.js";

const DAY = 86400e3;
const SMALL_FOLDER = 15;

// Up to so many days, ending with the set's last.
function lastDays({ first, last }, days) {
  const end = last.slice(0, 10);
  const back = new Date(Date.parse(end) - (days - 1) * DAY).toISOString().slice(0, 10);
  const start = back > first ? back : first.slice(0, 10);
  return start === end ? end : `${start}..${end}`;
}

function overTime(set, pane) {
  if (pane === "1d") return `during ${lastDays(set, 30)} every 1d`;
  const seconds = parseInt(pane, 10) * { s: 1, m: 60, h: 3600 }[pane.at(-1)];
  if (seconds < 60) return `during ${lastDays(set, 7)} every 1d`;
  return `during ${lastDays(set, 2)} every ${3600 % seconds ? pane : "1h"}`;
}

// Globs like dest/*, each with the number of listed sets that it matches.
function folders(sets) {
  const sizes = new Map();
  for (const { name } of sets) {
    const [folder] = /^[\p{L}\p{N}_.:-]+\//u.exec(name) ?? [];
    if (folder) sizes.set(`${folder}*`, (sizes.get(`${folder}*`) ?? 0) + 1);
  }
  return [...sizes].filter(([, size]) => size > 1).sort((a, b) => b[1] - a[1]);
}

export function examples({ sets, total, attributes }, pane) {
  if (sets.length === 0) return [];
  const fullest = [...sets].sort((x, y) => y.panes - x.panes).slice(0, 3);
  const names = fullest.map((set) => spelled(set.name));
  const [a, b] = names;
  const week = lastDays(fullest[0], 7);
  const globs = folders(sets);
  const small = globs.filter(([, size]) => size <= SMALL_FOLDER && total === sets.length);
  const [down, across] = [small[0]?.[0], (small[1] ?? small[0])?.[0]];
  const steps = globs.length > 1 ? globs.slice(0, 3).map(([glob]) => glob) : names;
  const map = down
    ? `count(each(${down}) & each(${across})) during ${week}`
    : `count(each(${a}[${week}], 1d) & each(${b ?? a}[${week}], 1d))`;
  return [
    b ? ["In both", `count(${a} & ${b}) during ${week}`] : ["How many", `count(${a})`],
    ["Over time", `count(${a}) ${overTime(fullest[0], pane)}`],
    b && ["Overlap", `overlap(${names.join(", ")}) during ${week}`],
    attributes.length && [`By ${attributes[0]}`, `count(${a}) during ${week} by ${field(attributes[0])} top 10`],
    b && ["Most alike", `jaccard(${a}, each(${globs[0]?.[0] ?? "*"})) during ${week} top 10`],
    ["Heat map", map],
    b && ["Funnel", `count(${steps.join(" then ")}) during ${week}`],
    b && ["Journey times", `travel(${steps[0]} then ${steps[1]} within 1d) during ${week} every 1d`],
    down && ["From and to", `count(each(${down}) then each(${across}) within 1d) during ${week}`],
    ["Cohorts", `share(${a} given each(${a}[${week}], 1d)) during ${week} every 1d unweighted`],
  ].filter(Boolean);
}
