// Numbers, intervals and labels as text.

const formats = new Map();

function decimal(value, places) {
  if (!formats.has(places)) {
    formats.set(places, new Intl.NumberFormat("en-US", { maximumFractionDigits: places }));
  }
  return formats.get(places).format(value + 0);
}

// The decimal places that show so many digits of a value.
function placesFor(value, digits) {
  if (!value) return 0;
  return Math.min(Math.max(digits - 1 - Math.floor(Math.log10(Math.abs(value))), 0), 20);
}

export const number = (value, digits = 6) => decimal(value, placesFor(value, digits));

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

// An estimate gets the digits that its interval's width deserves.
function figure(value, { exact, lower, upper }) {
  if (exact) return number(value);
  const width = lower === null || upper === null ? 0 : upper - lower;
  return width ? decimal(value, placesFor(width, 2)) : number(value, 3);
}

export function estimate(answer) {
  return answer.estimate === null ? "no evidence" : figure(answer.estimate, answer);
}

export function interval(answer) {
  if (answer.exact) return "exact";
  const [lower, upper] = [answer.lower, answer.upper].map((end) => {
    return end === null ? null : figure(end, answer);
  });
  if (lower === null) return upper === null ? "unbounded" : `at most ${upper}`;
  return upper === null ? `at least ${lower}` : `${lower} to ${upper}`;
}

export const confidence = (answer) => `${number(answer.confidence * 100)}%`;

export const withInterval = (answer) => `${estimate(answer)} (${interval(answer)})`;

export function value(found) {
  return found === null || found === undefined ? "(none)" : found === "" ? '""' : String(found);
}

export function moment(time) {
  return time.replace(/T(\d\d:\d\d)(?::00|(:\d\d))/, " $1$2 ").replace(/ (\+00:00|Z)$/, "");
}

// What tells a row from the others, short of its region.
export function labels(row) {
  const sets = row.sets ?? [];
  const dated = sets.some((name) => name.endsWith(`[${row.time}]`));
  return [
    ...sets,
    ...("time" in row && !dated ? [moment(row.time)] : []),
    ...("group" in row ? [value(row.group)] : []),
  ];
}

export const label = (row) => labels(row).join(" · ");

// A stored name as a query must write it.
export function spelled(name) {
  const bare = /^[\p{L}\p{N}_./:-]+$/u.test(name) && name !== "-";
  return bare ? name : `"${name.replace(/[\\"*?]/g, "\\$&")}"`;
}
