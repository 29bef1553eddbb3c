// How ingestion is going, asked for again and again while the page is in view.

import { request } from "../api.js";
import { byId, html } from "../dom.js";
import * as words from "../words.js";

const PAUSE = 2000; // milliseconds
const RATE_OVER = 10; // seconds

let recent = [];

function rate(status) {
  const fits = (old) => old.started === status.started && status.time - old.time <= RATE_OVER;
  recent = [...recent.filter((old) => old.time < status.time && fits(old)), status];
  if (recent.length < 2) return "…";
  const events = (status.accepted - recent[0].accepted) / (status.time - recent[0].time);
  return words.number(events, 2);
}

function lag(kafka) {
  if (!kafka) return "no Kafka";
  if (!kafka.up) return "unreachable";
  return kafka.lag === null ? "unknown" : words.counted(kafka.lag, "record");
}

// Kafka's outages show in its lag.
function outages(sources) {
  const down = sources.filter((source) => !source.up && source.kind !== "kafka");
  return [...new Set(down.map(({ kind }) => `a [[${kind}]] source is down: see \`vennd status\``))];
}

function rejection([reason, count], examples) {
  const last = examples.findLast((example) => example.reason === reason);
  const when = last && `Last at ${new Date(last.time * 1000).toLocaleString()}`;
  return html(
    "li",
    {},
    html("code", {}, reason),
    html("b", {}, words.number(count)),
    when && html("span", { class: "faint" }, last.detail ? `${when}, ${last.where}: ${last.detail}` : when),
  );
}

// Only a change is written, or a screen reader would repeat it and a selection would be lost.
function write(id, text, bad = false) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).classList.toggle("alarming", bad);
}

function complain(problems) {
  write("problems", problems.join("; "));
  byId("problems").hidden = problems.length === 0;
}

function show(status) {
  const reasons = Object.entries(status.rejected).sort((a, b) => b[1] - a[1]);
  write("version", status.version);
  write("rate", rate(status));
  write("lag", lag(status.kafka), status.kafka?.up === false);
  write("accepted", words.number(status.accepted));
  write("rejected", words.number(reasons.reduce((sum, [, count]) => sum + count, 0)));
  complain([...status.problems, ...outages(status.sources)]);
  write("held", status.held ? `${words.counted(status.held.panes, "pane")} on hold: ${status.held.why}.` : "");
  byId("held").hidden = !status.held;
  const items = reasons.map((reason) => rejection(reason, status.recent_rejections));
  const list = html("ul", {}, items.length ? items : html("li", { class: "note" }, "None."));
  if (list.textContent !== byId("rejections").textContent) {
    byId("rejections").replaceChildren(...list.children);
  }
}

export async function followStatus(heard) {
  for (let first = true; ; first = false) {
    if (first || !document.hidden) {
      try {
        const status = await request("api/status", { signal: AbortSignal.timeout(5 * PAUSE) });
        show(status);
        heard(status);
      } catch (error) {
        for (const id of ["rate", "lag", "accepted", "rejected"]) write(id, "–");
        complain([error.message]);
      }
    }
    await new Promise((resume) => setTimeout(resume, PAUSE));
  }
}
