// Reading and replacing one clause of a query's text, which leaves the rest as it was typed.

const TOKEN = /"(?:[^"\\]|\\.)*"?|[(),]|[^\s"(),]+/gs;
const CLAUSE = /^(during|by|every|top|using|unweighted)$/i;

// The clauses after the measure, each with where it starts and ends; null if the measure is not whole.
function clausesOf(text) {
  let [depth, found, previous] = [0, null, ""];
  for (const { 0: token, index } of text.matchAll(TOKEN)) {
    const isField = previous === "," || (previous.toLowerCase() === "by" && !found?.at(-1)?.filled); // no word is reserved
    if (found && depth === 0 && CLAUSE.test(token) && !isField) {
      found.push({ name: token.toLowerCase(), start: index, end: index + token.length });
    } else if (found?.length) {
      Object.assign(found.at(-1), { end: index + token.length, filled: true });
    }
    depth += (token === "(") - (token === ")");
    if (token === ")" && depth === 0) found ??= [];
    previous = token;
  }
  return depth === 0 ? found : null;
}

export const isWhole = (text) => clausesOf(text) !== null;

// What follows the clause's keyword, or undefined if the query lacks the clause.
export function clause(text, name) {
  const found = clausesOf(text)?.find((each) => each.name === name);
  return found && text.slice(found.start + name.length, found.end).trim();
}

// A whole query with the clause replaced or added. An empty value removes it.
export function withClause(text, name, value) {
  const found = clausesOf(text).find((each) => each.name === name);
  const [before, after] = found ? [text.slice(0, found.start), text.slice(found.end)] : [text, ""];
  return before.trimEnd() + (value ? ` ${name} ${value}` : "") + after;
}
