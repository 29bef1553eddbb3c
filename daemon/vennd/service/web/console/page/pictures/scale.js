// One scale for all the answers in a picture, and an interval drawn on it.

import { html } from "../dom.js";

// From 0, or below it, to a round number past every end. `at` gives a fraction of that length.
export function scaleOf(answers) {
  const ends = answers.flatMap((each) => [each.estimate, each.lower, each.upper]);
  const least = ends.reduce((a, b) => Math.min(a, b ?? 0), 0);
  let most = ends.reduce((a, b) => Math.max(a, b ?? 0), 0);
  if (answers.some((each) => each.upper === null && !each.exact)) most *= 1.2;
  if (least === most) most = 1;
  const power = 10 ** Math.floor(Math.log10((most - least) / 5));
  const step = power * [1, 2, 5, 10].find((times) => times * power * 5.001 >= most - least);
  const [first, last] = [Math.floor(least / step + 1e-9), Math.ceil(most / step - 1e-9)];
  const ticks = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return { ticks, at: (value) => (value / step - first) / (last - first) };
}

// Where an interval begins and ends on a scale. An end that nothing bounds is the scale's own.
export function reach(answer, scale) {
  return [
    answer.lower === null ? 0 : scale.at(answer.lower),
    answer.upper === null ? 1 : scale.at(answer.upper),
  ];
}

function stretch(name, from, to) {
  const style = { left: `${Math.min(from, to) * 100}%`, width: `${Math.abs(to - from) * 100}%` };
  return html("span", { class: name, style });
}

// A bar to the estimate, and a whisker over the interval.
export function track(answer, scale) {
  const open = `${answer.lower === null ? " open-left" : ""}${answer.upper === null ? " open-right" : ""}`;
  return html(
    "div",
    { class: "track", "aria-hidden": true },
    answer.estimate !== null && stretch("bar", scale.at(0), scale.at(answer.estimate)),
    !answer.exact && stretch(`whisker${open}`, ...reach(answer, scale)),
  );
}
