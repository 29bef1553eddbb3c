// The list of completions under the query. The daemon makes them, with the code that the shell uses.

import { complete } from "../api.js";
import { byId, html } from "../dom.js";
import * as words from "../words.js";

const TYPING = 120; // milliseconds of quiet before asking

// Gives a function that closes the list.
export function offerCompletions(box) {
  const list = byId("completions");
  let asking, timer, offered, chosen;
  let typing = false; // whether the last key added to a word

  function close() {
    clearTimeout(timer);
    asking?.abort();
    offered = null;
    list.hidden = true;
    box.removeAttribute("aria-activedescendant");
  }

  function accept(index) {
    const { typed, candidates, cursor } = offered;
    // The name's own closing quote takes the place of one that is already there.
    const closed = typed.startsWith('"') && box.value[cursor] === '"';
    box.setRangeText(candidates[index].text, cursor - typed.length, cursor + closed, "end");
    close();
  }

  function choose(index) {
    list.children[chosen]?.setAttribute("aria-selected", false);
    chosen = index;
    list.children[chosen].setAttribute("aria-selected", true);
    list.children[chosen].scrollIntoView({ block: "nearest" });
    box.setAttribute("aria-activedescendant", list.children[chosen].id);
  }

  function show(found, before) {
    const option = ({ text, kind }, index) => html(
      "li",
      { id: `completion-${index}`, role: "option", onclick: () => accept(index) },
      html("bdi", {}, text),
      html("small", {}, kind),
    );
    [offered, chosen] = [{ ...found, cursor: before.length }, -1];
    list.replaceChildren(...found.candidates.map(option));
    if (found.unlisted) list.append(html("li", { role: "none" }, html("small", {}, `and ${words.number(found.unlisted)} more`)));
    list.style.setProperty("--column", before.length - found.typed.length - before.lastIndexOf("\n") - 1);
    list.hidden = false;
    list.scrollTop = 0;
  }

  // With `atOnce`, a sole candidate goes straight in.
  async function open(atOnce = false) {
    close();
    const { signal } = (asking = new AbortController());
    const before = box.value.slice(0, box.selectionStart);
    // Completion is only an aid: if the daemon is away, the page says so elsewhere.
    const found = await complete(before, signal).catch(() => null);
    if (!found || signal.aborted || box.value.slice(0, box.selectionStart) !== before) return;
    if (found.candidates.every(({ text }) => text === found.typed)) return;
    show(found, before);
    if (atOnce && found.candidates.length === 1) accept(0);
  }

  function act({ key, ctrlKey, shiftKey }) {
    if (key === " " && ctrlKey) return open(true);
    // Tab completes a word just typed. Otherwise it leaves the box, as it does on any page.
    if (key === "Tab" && !shiftKey && !offered && typing) return open(true);
    if (!offered) return false;
    const count = offered.candidates.length;
    if (key === "ArrowDown") choose((chosen + 1) % count);
    else if (key === "ArrowUp") choose((Math.max(chosen, 0) + count - 1) % count);
    else if (key === "Escape") close();
    else if ((key === "Tab" || (key === "Enter" && chosen >= 0)) && !shiftKey) accept(Math.max(chosen, 0));
    else return false;
    return true;
  }

  box.addEventListener("input", (event) => {
    close();
    const before = box.value.slice(0, box.selectionStart);
    typing = /[^\s)\]]/.test(before.at(-1) ?? "");
    if (!event.isComposing && before.trim() && !")]".includes(before.at(-1))) timer = setTimeout(open, TYPING);
  });
  box.addEventListener("keydown", (event) => {
    if (event.isComposing) return;
    if (act(event)) event.preventDefault();
    else if (/^(Arrow|Home|End|Page|Escape)/.test(event.key)) close();
    typing = false;
  });
  for (const name of ["blur", "pointerdown"]) box.addEventListener(name, close);
  list.addEventListener("pointerdown", (event) => event.preventDefault()); // which would take the focus
  return close;
}
