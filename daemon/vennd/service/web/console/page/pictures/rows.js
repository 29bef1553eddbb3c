// A result's rows, made ready to draw. Beside the daemon's fields, a row may have:
//   places  the decimal places of its table
//   self    true if it matches a set with itself
//   unit    for a journey time, what its figures have been converted to
//   spread  for a median journey time, the rows of a low and a high percentile

import * as words from "../words.js";

const UNITS = [["days", 86400], ["hours", 3600], ["minutes", 60]];

// The largest unit of which a typical journey takes two.
function inUnit(rows) {
  const typical = words.median(rows.map((row) => row.estimate).filter(Boolean));
  const [unit, seconds] = UNITS.find(([, size]) => typical >= 2 * size) ?? ["seconds", 1];
  const converted = (value) => (value === null ? null : value / seconds);
  return (row) => ({ ...row, unit, estimate: converted(row.estimate), lower: converted(row.lower), upper: converted(row.upper) });
}

function journeyTimes(given, spread) {
  const convert = inUnit(given);
  const rows = words.alike(given.map(convert));
  const ends = spread.map((result) => new Map((result.rows ?? [result]).map((row) => [row.time, row])));
  // An event that came between the queries can have added a span.
  if (!ends.length || !rows.every((row) => ends.every((end) => end.has(row.time)))) return rows;
  return rows.map((row) => ({ ...row, spread: ends.map((end) => ({ ...convert(end.get(row.time)), places: row.places })) }));
}

function isSelf({ sets = [] }, { named }) {
  return sets.length === 1 ? named.includes(sets[0]) : sets.length === 2 && sets[0] === sets[1];
}

export function prepared({ result, outline, spread = [] }) {
  const rows = (result.rows ?? [result]).map((row) => ({ ...row, self: isSelf(row, outline) }));
  if (outline.measure === "travel") return journeyTimes(rows, spread);
  return result.rows ? words.alike(rows) : rows;
}
