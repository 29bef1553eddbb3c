// The searchable list of sets, which is one stop for Tab, and the attributes beside it.

import { request } from "../api.js";
import { byId, html } from "../dom.js";
import * as words from "../words.js";

const TYPING = 150; // milliseconds of quiet before a search

function item({ name, panes, first, last }, choose) {
  const title = `${name}\n${words.moment(first)} to ${words.moment(last)}`;
  const button = { type: "button", tabindex: -1, title, onclick: () => choose(name) };
  const size = html("span", { class: "faint" }, words.counted(panes, "pane"));
  return html("li", {}, html("button", button, html("bdi", {}, name), size));
}

function move(event) {
  const stops = [byId("search"), ...byId("sets").querySelectorAll("button")];
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  stops[stops.indexOf(event.target) + step]?.focus();
}

function showAttributes(names, choose) {
  const button = (name) => html("button", { type: "button", title: name, onclick: () => choose(name) }, html("bdi", {}, name));
  const items = names.map((name) => html("li", {}, button(name)));
  const list = html("ul", {}, items.length ? items : html("li", { class: "note" }, "None."));
  byId("attribute-count").textContent = words.number(names.length);
  if (list.textContent !== byId("attributes").textContent) byId("attributes").replaceChildren(...list.children);
}

// Gives a function that loads the list again. `listed` is told of each unfiltered list.
export function setList(choose, chooseAttribute, listed) {
  const [search, list] = [byId("search"), byId("sets")];
  const remark = (text) => html("li", { class: "note" }, text);
  let asking, timer, shown;

  function show({ sets, total }, searched) {
    byId("set-count").textContent = words.number(total) + (searched ? " found" : "");
    list.replaceChildren(...sets.map((set) => item(set, choose)));
    list.querySelector("button")?.setAttribute("tabindex", 0);
    if (total > sets.length) list.append(remark(`The first ${sets.length}: search for the others.`));
    if (total === 0) list.append(remark(searched ? "No name has that in it." : "None yet: send some events."));
  }

  async function load() {
    asking?.abort();
    const { signal } = (asking = new AbortController());
    const text = search.value;
    try {
      const found = await request(`api/sets?${new URLSearchParams({ search: text })}`, { signal });
      const contents = JSON.stringify([text, found]);
      if (contents === shown || list.contains(document.activeElement)) return;
      shown = contents;
      show(found, text);
      showAttributes(found.attributes, chooseAttribute);
      if (!text) listed(found);
    } catch (error) {
      if (signal.aborted) return;
      shown = null;
      list.replaceChildren(remark(error.message));
    }
  }

  search.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(load, TYPING);
  });
  for (const element of [search, list]) element.addEventListener("keydown", move);
  return load;
}
