// Building elements. Text only ever becomes text nodes, so no name can turn into markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") {
      // The content security policy refuses the attribute, but not the properties.
      for (const [key, setting] of Object.entries(value)) element.style.setProperty(key, setting);
    } else if (name.startsWith("on")) {
      element.addEventListener(name.slice(2), value);
    } else {
      element.setAttribute(name, value);
    }
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export const note = (text) => html("p", { class: "note" }, text);

// A box that scrolls on its own, by keyboard too, so that the page never scrolls sideways.
export function scrolling(label, content) {
  const attributes = { class: "scrolling", tabindex: 0, role: "group", "aria-label": label };
  return html("div", attributes, content);
}
