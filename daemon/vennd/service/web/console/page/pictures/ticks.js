// Ticks on round times. A row's time is written on the store's clock, so it is read here without
// its offset, as if it were UTC. The browser's own zone then plays no part.

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 60e3, 3600e3, 86400e3];
const MONTH = 30.4 * DAY; // only for choosing a step
const MONDAY = 4 * DAY; // the first of 1970
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const multiples = (unit, counts) => counts.map((count) => ({ length: count * unit, months: unit === MONTH && count }));
const STEPS = [
  ...multiples(SECOND, [1, 2, 5, 10, 15, 30]),
  ...multiples(MINUTE, [1, 2, 5, 10, 15, 30]),
  ...multiples(HOUR, [1, 2, 3, 6, 12]),
  ...multiples(DAY, [1, 2, 7, 14]),
  ...multiples(MONTH, [1, 3, 6, ...[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000].map((years) => 12 * years)]),
];

export const wallClock = (time) => Date.parse(time.length > 10 ? `${time.slice(0, 19)}Z` : time);

// The first round time that is not before `wall`.
function roundUp(wall, { length, months }) {
  if (!months) {
    const origin = length >= 7 * DAY ? MONDAY : 0;
    return origin + Math.ceil((wall - origin) / length) * length;
  }
  const before = new Date(wall - 1);
  const month = Math.ceil((before.getUTCFullYear() * 12 + before.getUTCMonth() + 1) / months) * months;
  return new Date(0).setUTCFullYear(Math.floor(month / 12), month % 12);
}

// What a tick says, and the larger unit that it says too when that has changed.
function names(wall, { length, months }) {
  const date = new Date(wall);
  const [year, month] = [String(date.getUTCFullYear()), MONTHS[date.getUTCMonth()]];
  if (months) return months < 12 ? [month, year] : [year];
  if (length >= DAY) return [`${month} ${date.getUTCDate()}`, year];
  return [date.toISOString().slice(11, length < MINUTE ? 19 : 16), `${month} ${date.getUTCDate()}`];
}

// About `most` ticks or fewer. Each is `at` an index of `times`, or between two, and has `texts`.
export function timeTicks(times, most) {
  const walls = times.map(wallClock);
  const whole = Date.parse(times.at(-1)) - Date.parse(times[0]);
  const usual = times.length > 1 ? whole / (times.length - 1) : DAY;
  const least = Math.max(0.9 * Math.min(usual, 12 * MONTH), (whole + usual) / Math.max(most, 2));
  const step = STEPS.find(({ length }) => length >= least) ?? STEPS.at(-1);
  const found = walls.flatMap((wall, index) => {
    const [round, next] = [roundUp(wall, step), walls[index + 1]];
    if (round === wall) return [{ at: index, wall }];
    // Where the clocks change between two rows, a time of day between them may not exist.
    const changes = step.length < DAY && times[index].slice(19) !== times[index + 1]?.slice(19);
    return round < next && !changes ? [{ at: index + (round - wall) / (next - wall), wall: round }] : [];
  });
  if (times.length === 1 || found.length === 0) {
    return [{ at: 0, texts: names(walls[0], { length: times[0].length > 10 ? MINUTE : DAY }) }];
  }
  // An hour that the clock repeats has two ticks only if there is room for both.
  const spaced = found.filter(({ wall }, index) => step.length <= HOUR || wall !== found[index - 1]?.wall);
  return spaced.map(({ at, wall }, index) => {
    const [text, larger] = names(wall, step);
    const changed = larger && (index === 0 || larger !== names(spaced[index - 1].wall, step)[1]);
    return { at, texts: changed ? [text, larger] : [text] };
  });
}
