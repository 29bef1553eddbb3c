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

// Two digits of the estimate, and of the interval's width; null if it lacks either.
function placesNeeded({ estimate, lower, upper }) {
  const width = lower === null || upper === null ? 0 : upper - lower;
  return estimate === null || !width ? null : Math.max(placesFor(width, 2), placesFor(estimate, 2));
}

export const median = (values) => [...values].sort((a, b) => a - b)[values.length >> 1];

// Gives the rows one number of decimal `places`: what a typical estimate needs, and for exact
// fractions at least two, or three digits of a typical one.
export function alike(rows) {
  const sized = rows.filter((row) => row.estimate);
  const most = Math.max(2, placesFor(median(sized.map((row) => Math.abs(row.estimate))), 3));
  const decimals = ({ estimate }) => Math.min(most, exactly(estimate).split(".")[1]?.length ?? 0);
  const exact = sized.filter((row) => row.exact).reduce((found, row) => Math.max(found, decimals(row)), 0);
  const estimated = (sized.length ? sized : rows).filter((row) => !row.exact).map((row) => placesNeeded(row) ?? placesFor(row.estimate, 3));
  const places = Math.max(exact, median(estimated) ?? 0);
  return rows.map((row) => ({ ...row, places }));
}

const fixed = (value, places, roundingMode = "halfEven") => (
  decimal(value, { minimumFractionDigits: places, maximumFractionDigits: places, roundingMode })
);

function figure(value, answer, roundingMode = "halfEven") {
  if (answer.places !== undefined) return fixed(value, answer.places, roundingMode);
  if (answer.exact) return exactly(value);
  const places = placesNeeded(answer);
  if (places === null) return decimal(value, { maximumFractionDigits: placesFor(value, 3), roundingMode });
  return value ? fixed(value, places, roundingMode) : "0";
}

// A table's precision never passes something off as 0, or a part as the whole.
export function estimate(answer) {
  const { estimate: found, places } = answer;
  if (found === null) return "no evidence";
  const [text, least] = [figure(found, answer), 10 ** -places];
  if (places === undefined) return text;
  if (found && Number(text) === 0) return found > 0 ? `<${fixed(least, places)}` : `>${fixed(-least, places)}`;
  return places && found < 1 && Number(text) === 1 ? `>${fixed(1 - least, places)}` : text;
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

export const unit = (answer) => (answer.unit && answer.estimate !== null ? ` ${answer.unit}` : "");

export const withInterval = (answer) => `${estimate(answer)}${unit(answer)} (${interval(answer)})${partial(answer)}`;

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

// An attribute as a query must write it.
export function field(name) {
  const bare = /^[a-z_]\w*$/i.test(name) && !/^(key|weight|length|cidr|hour|weekday|not)$/i.test(name);
  return bare ? name : `"${name.replace(/[\\"]/g, "\\$&")}"`;
}

// A stored name as a query must write it.
export function spelled(name) {
  const bare = /^[\p{L}\p{N}_./:-]+$/u.test(name) && name !== "-";
  return bare ? name : `"${name.replace(/[\\"*?]/g, "\\$&")}"`;
}
