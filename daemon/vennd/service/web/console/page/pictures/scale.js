// One scale for all the answers in a picture, and an interval drawn on it.

import { html } from "../dom.js";

// A set matched with itself would dwarf the others, so it counts only if they have nothing.
export function settingScale(answers) {
  const others = answers.filter((each) => !each.self);
  return others.some((each) => each.estimate) ? others : answers;
}

// From 0, or below it, to a round number past every end. `at` gives a fraction of that length.
export function scaleOf(all) {
  const answers = settingScale(all);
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

function stretch(name, ...ends) {
  const [from, to] = ends.map((end) => Math.min(Math.max(end, 0), 1));
  const style = { left: `${Math.min(from, to) * 100}%`, width: `${Math.abs(to - from) * 100}%` };
  return html("span", { class: name, style });
}

// A bar to the estimate, and a whisker over the interval. `behind` is a value for a paler bar.
export function track(answer, scale, behind) {
  const [from, to] = reach(answer, scale);
  const open = `${answer.lower === null ? " open-left" : ""}${answer.upper === null || to > 1.001 ? " open-right" : ""}`;
  const beyond = scale.at(answer.estimate) > 1.001;
  const kind = `bar${answer.partial ? " unfinished" : ""}${answer.self ? " self" : ""}${beyond ? " beyond" : ""}`;
  return html(
    "div",
    { class: "track", "aria-hidden": true },
    behind && stretch("behind", scale.at(0), scale.at(behind)),
    answer.estimate !== null && stretch(kind, scale.at(0), scale.at(answer.estimate)),
    !answer.exact && !beyond && stretch(`whisker${open}`, from, to),
  );
}
