// Asking the daemon. Addresses are relative, so a proxy may serve the console under any path.

export class Refusal extends Error {
  constructor(message, position) {
    super(message);
    this.position = position;
  }
}

// Keys and attributes may be integers that a double would round.
function keepDigits(_, value, context) {
  const rounded = Number.isInteger(value) && !Number.isSafeInteger(value);
  return rounded && /^-?\d+$/.test(context?.source) ? BigInt(context.source) : value;
}

export async function request(path, options = {}) {
  let response, text;
  try {
    // Not the page's own address: fetch refuses one that holds a password.
    response = await fetch(new URL(path, location.origin + location.pathname), options);
    text = await response.text();
  } catch {
    throw new Refusal("The daemon does not answer. Is it running?");
  }
  if (!response.headers.get("Content-Type")?.startsWith("application/json")) {
    throw new Refusal(`The server answered ${response.status}: ${text.slice(0, 300)}`);
  }
  const body = JSON.parse(text, keepDigits);
  if (!response.ok) throw new Refusal(body.error.message, body.error.data.position);
  return body;
}

function post(path, q, signal) {
  const headers = { "Content-Type": "application/json" };
  const body = JSON.stringify({ q: q.toWellFormed?.() ?? q });
  return request(path, { method: "POST", headers, body, signal });
}

export const ask = (text, signal) => post("api/answer", text, signal);

export const complete = (textBeforeCursor, signal) => post("api/complete", textBeforeCursor, signal);
