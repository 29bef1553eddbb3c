// The page. The query lives in the address's fragment, which no proxy's log ever sees.

import { answered, refused, splitAt, summary } from "./pictures/answers.js";
import { query } from "./api.js";
import { byId, html, note } from "./dom.js";
import { examples } from "./editor/examples.js";
import { setList } from "./panels/sets.js";
import { followStatus } from "./panels/status.js";
import { spelled } from "./words.js";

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
      const result = await query(text, signal);
      answer.replaceChildren(...answered(result, text));
      byId("announcement").textContent = summary(result);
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
  run(box.value);
}

function submit() {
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

function showExamples(listing) {
  const links = examples(listing, latest?.pane ?? "1d").map(([name, text]) => {
    function onclick() {
      if (text === addressed()) runAddressed(); // no hashchange will come
    }
    return html("a", { href: addressOf(text), title: text, onclick }, name);
  });
  byId("examples").replaceChildren(...links);
}

byId("ask").addEventListener("submit", (event) => {
  event.preventDefault();
  submit();
});
box.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  submit();
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, textarea")) return;
  event.preventDefault();
  box.focus();
});
window.addEventListener("hashchange", runAddressed);

const loadSets = setList(addSet, showExamples);
let listedAt;
followStatus((status) => {
  latest = status;
  const changed = ["sets", "panes", "started"].some((name) => status[name] !== listedAt?.[name]);
  if (changed && (!listedAt?.sets || status.time - listedAt.time >= SETS_PAUSE)) {
    listedAt = status;
    loadSets();
  }
});
runAddressed();
