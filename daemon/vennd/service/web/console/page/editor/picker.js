// The time picker. It keeps no state: it shows the query's `during` and `every`, and rewrites them.

import { byId, html } from "../dom.js";
import { clause, isWhole, withClause } from "./clauses.js";

const END = String.raw`(?:(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d))?)?`;
const DATES = new RegExp(String.raw`^${END}\.\.${END}$`);

const shifted = (date, time, minutes) => new Date(Date.parse(`${date}T${time}Z`) + minutes * 60e3).toISOString().slice(0, 16);

// A window takes in its last minute, whereas "to 09:00" should end as that minute starts.
function windowOf([fromDate, fromTime, toDate, toTime]) {
  const from = fromDate && fromTime ? `${fromDate}T${fromTime}` : fromDate;
  const to = toDate && toTime ? shifted(toDate, toTime, -1) : toDate;
  return from || to ? `${from}..${to}` : "";
}

// The values of the four inputs for a window; null if they cannot say it.
function datesOf(window) {
  const found = DATES.exec(/^\d{4}-\d\d-\d\d$/.test(window) ? `${window}..${window}` : window);
  if (!found) return null;
  const [, fromDate = "", fromTime = "", toDate = "", toTime] = found;
  if (!toTime) return [fromDate, fromTime, toDate, ""];
  return Number.isNaN(Date.parse(`${toDate}T${toTime}Z`)) ? null : [fromDate, fromTime, ...shifted(toDate, toTime, 1).split("T")];
}

// Chooses an option, adding one for a value that was typed and is not in the list.
function select(list, value) {
  list.querySelector(".typed")?.remove();
  if (![...list.options].some((option) => option.value === value)) list.append(html("option", { class: "typed", value }, value));
  list.value = value;
}

// Gives a function that reads the query again. `changed` is called once the picker has rewritten it.
export function timePicker(box, changed) {
  const [during, every, dates] = [byId("during"), byId("every"), byId("dates")];
  const inputs = [...dates.querySelectorAll("input")];

  function show() {
    const window = clause(box.value, "during") ?? "";
    const values = datesOf(window);
    byId("time").disabled = !isWhole(box.value);
    select(every, clause(box.value, "every") ?? "");
    if (dates.contains(document.activeElement)) return; // a date is being typed
    select(during, values ? "dates" : window);
    dates.hidden = !values;
    inputs.forEach((input, at) => (input.value = values?.[at] ?? ""));
  }

  function write(name, value) {
    box.value = withClause(box.value, name, value);
    changed();
  }

  during.addEventListener("change", () => {
    dates.hidden = during.value !== "dates";
    if (dates.hidden) write("during", during.value);
  });
  // A year that is typed digit by digit passes through 0002 and 0020.
  const isTyped = (input) => input.validity.valid && !(input.type === "date" && /^(0|\d{5})/.test(input.value));
  dates.addEventListener("change", () => inputs.every(isTyped) && write("during", windowOf(inputs.map((input) => input.value))));
  every.addEventListener("change", () => write("every", every.value));
  box.addEventListener("input", show);
  return show;
}
