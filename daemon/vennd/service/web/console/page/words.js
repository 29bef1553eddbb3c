// Numbers, intervals and labels as text.

const formats = new Map();

function decimal(value, options) {
  const name = JSON.stringify(options);
  if (!formats.has(name)) {
    formats.set(name, new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options }));
  }
  return formats.get(name).format(value);
}

// The decimal places that show so many digits of a value.
function placesFor(value, digits) {
  if (!value) return 0;
  return Math.min(Math.max(digits - 1 - Math.floor(Math.log10(Math.abs(value))), 0), 20);
}

export const number = (value, digits = 6) => decimal(value, { maximumFractionDigits: placesFor(value, digits) });

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

// Six digits or four decimals; or all, if that would pass 0.9999999 off as 1.
function exactly(value) {
  const text = decimal(value, { maximumFractionDigits: Math.max(placesFor(value, 6), 4) });
  return text.includes(".") ? text : number(value, 15);
}

// Two digits of the estimate, and of the interval's width.
function figure(value, { exact, estimate, lower, upper }, roundingMode = "halfEven") {
  if (exact) return exactly(value);
  const width = lower === null || upper === null ? 0 : upper - lower;
  if (estimate === null || !width) {
    return decimal(value, { maximumFractionDigits: placesFor(value, 3), roundingMode });
  }
  const places = Math.max(placesFor(width, 2), placesFor(estimate, 2));
  const minimumFractionDigits = value ? places : 0;
  return decimal(value, { minimumFractionDigits, maximumFractionDigits: places, roundingMode });
}

export function estimate(answer) {
  return answer.estimate === null ? "no evidence" : figure(answer.estimate, answer);
}

// Rounded outwards, so that the interval shown holds the one computed.
export function interval(answer) {
  if (answer.exact) return "exact";
  const end = (value, rounding) => (value === null ? null : figure(value, answer, rounding));
  const [lower, upper] = [end(answer.lower, "floor"), end(answer.upper, "ceil")];
  if (lower === null) return upper === null ? "no bounds" : `at most ${upper}`;
  return upper === null ? `at least ${lower}` : `${lower} to ${upper}`;
}

export const confidence = (answer) => `${number(answer.confidence * 100)}%`;

export const partial = (answer) => (answer.partial ? ", partial" : "");

export const withInterval = (answer) => `${estimate(answer)} (${interval(answer)})${partial(answer)}`;

// A group of several fields is a list.
export function value(found) {
  if (Array.isArray(found)) return found.map(value).join(", ");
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
