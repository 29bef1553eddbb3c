"""The generated tables of docs/accuracy.md, each between a pair of comments."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def table(header, rows):
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)


def _cell(value):
    return str(value).replace("|", r"\|")


def replace_table(name, text):
    page = DOCS / "accuracy.md"
    opening, closing = f"<!-- {name} -->\n", "<!-- end -->"
    content, found = re.subn(
        f"{opening}.*?{closing}",
        lambda _: f"{opening}\n{text}\n{closing}",
        page.read_text("utf-8"),
        flags=re.DOTALL,
    )
    if found != 1:
        raise SystemExit(f"{page} must have one {opening.strip()}, followed by {closing}")
    page.write_text(content, "utf-8")
