// The page. The query lives in the address's fragment, which no proxy's log ever sees.

import { ask } from "./api.js";
import { byId, html, note } from "./dom.js";
import { clause, isWhole, withClause } from "./editor/clauses.js";
import { offerCompletions } from "./editor/completion.js";
import { examples } from "./editor/examples.js";
import { timePicker } from "./editor/picker.js";
import { setList } from "./panels/sets.js";
import { followStatus } from "./panels/status.js";
import { answered, refused, splitAt, summary } from "./pictures/answers.js";
import { field, spelled } from "./words.js";

const SETS_PAUSE = 10; // seconds; listing a million sets is work for the daemon

const [box, answer] = [byId("query"), byId("answer")];
let asking, latest;

const addressOf = (text) => `#${new URLSearchParams({ q: text })}`;
const addressed = () => new URLSearchParams(location.hash.slice(1)).get("q") ?? "";

function markFault(text, position) {
  if (position === undefined || box.value !== text) return;
  const [before, fault] = splitAt(text, position);
  box.setAttribute("aria-invalid", true);
  box.focus();
  box.setSelectionRange(before.length, before.length + fault.length);
}

async function run(text) {
  asking?.abort();
  const { signal } = (asking = new AbortController());
  box.removeAttribute("aria-invalid");
  document.title = text ? `${text} · vennd` : "vennd";
  answer.setAttribute("aria-busy", true);
  try {
    if (text.trim()) {
      const reply = await ask(text, signal);
      answer.replaceChildren(...answered(reply));
      byId("announcement").textContent = summary(reply);
    } else {
      answer.replaceChildren(note("Write a query and press Enter, or pick an example. Choosing a set adds its name."));
    }
  } catch (error) {
    if (signal.aborted) return;
    answer.replaceChildren(...refused(error, text));
    markFault(text, error.position);
  }
  answer.setAttribute("aria-busy", false);
}

function runAddressed() {
  box.value = addressed();
  closeCompletions();
  showTime();
  run(box.value);
}

function submit() {
  closeCompletions();
  if (box.value === addressed()) run(box.value);
  else location.hash = addressOf(box.value);
}

function addSet(name) {
  const empty = !box.value.trim();
  if (empty) box.value = `count(${spelled(name)})`;
  else box.setRangeText(spelled(name), box.selectionStart, box.selectionEnd, "end");
  box.focus();
  if (empty) submit();
}

// At the end of a whole query an attribute groups it. Anywhere else it goes in at the cursor.
function addAttribute(name) {
  const [text, written] = [box.value, field(name)];
  const whole = box.selectionStart >= text.trimEnd().length && isWhole(text);
  if (whole) {
    const fields = clause(text, "by")?.split(/\s*,\s*/) ?? [];
    box.value = withClause(text, "by", [...new Set([...fields, written])].filter(Boolean).join(", "));
  } else {
    box.setRangeText(written, box.selectionStart, box.selectionEnd, "end");
  }
  box.focus();
  if (whole) submit();
}

function showExamples(listing) {
  const links = examples(listing, latest?.pane ?? "1d").map(([name, text]) => {
    function onclick() {
      if (text === addressed()) runAddressed(); // no hashchange will come
    }
    return html("a", { href: addressOf(text), title: text, onclick }, name);
  });
  byId("examples").replaceChildren(...links);
}

const closeCompletions = offerCompletions(box); // first, as it takes Enter while one is chosen
const showTime = timePicker(box, submit);
byId("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  submit();
});
box.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing || event.defaultPrevented) return;
  event.preventDefault();
  submit();
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select, textarea")) return;
  event.preventDefault();
  box.focus();
});
window.addEventListener("hashchange", runAddressed);

const loadSets = setList(addSet, addAttribute, showExamples);
let listedAt;
followStatus((status) => {
  latest = status;
  byId("zone").textContent = status.timezone;
  const changed = ["sets", "panes", "started"].some((name) => status[name] !== listedAt?.[name]);
  if (changed && (!listedAt?.sets || status.time - listedAt.time >= SETS_PAUSE)) {
    listedAt = status;
    loadSets();
  }
});
runAddressed();
