"""The recipes of docs/events.md give the events that the page lists."""

import json
import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pytest
from msgspec.structs import replace

from tests.events.plain import NOW, as_arrow, as_json, as_msgpack, decode, rows_of
from vennd.config import Fields, parse
from vennd.events import Decoder

PAGE = (Path(__file__).parents[3] / "docs/events.md").read_text()
SECTION = PAGE.partition("\n## Recipes\n")[2].partition("\n## ")[0]
RECIPES = {text.partition("\n")[0]: text for text in SECTION.split("\n### ")[1:]}


def block(text, language):
    return re.search(rf"```{language}\n(.*?)```", text, re.DOTALL)[1]


def messages_of(recipe):
    return [json.loads(text) for text in re.split(r"\n(?=\{)", block(recipe, "json"))]


def listed(recipe):
    rows = [line.split("|")[1:-1] for line in recipe.splitlines() if line.startswith("| `")]
    return sorted(tuple(cell.strip(" `") for cell in row) for row in rows)


def as_listed(decoded):
    found = []
    for name, key, weight, (seconds, within), attrs in rows_of(decoded).elements():
        time = f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
        time = time[:10] if within is None else f"{time}.{within:03}"
        shown = re.sub(r"'(\w+)':", r"\1 =", attrs[1:-1]).replace("'", '"')
        found.append((name, key, time, f"{weight:g}", shown))
    return sorted(found)


@pytest.mark.parametrize(
    "title", ["A plate reader", "A LoRaWAN uplink", "A flow log", "A change-data envelope"]
)
def test_a_recipe_gives_its_events(title):
    recipe = RECIPES[title]
    config, messages = parse(tomllib.loads(block(recipe, "toml"))), messages_of(recipe)
    rows = as_arrow(pa.Table.from_struct_array(pa.array(messages)))
    for sent, copies in [
        (list(map(as_json, messages)), 1),
        (list(map(as_json, messages)), 130),
        (list(map(as_msgpack, messages)), 130),
        ([rows], 1),
    ]:
        decoded = Decoder(config, fields=config.kafka[0].fields).decode(sent * copies, NOW)
        assert (decoded.rejected, list(decoded.notices)) == ({}, [])
        assert as_listed(decoded) == sorted(listed(recipe) * copies) != []


def test_an_uplink_names_its_gateways_without_each():
    recipe = RECIPES["A LoRaWAN uplink"]
    fields = parse(tomllib.loads(block(recipe, "toml"))).kafka[0].fields
    fields = replace(fields, each=None, attrs=(), set=re.search(r'`set = "(.*)"`', recipe)[1])
    decoded = decode(*messages_of(recipe), fields=fields)
    assert [row[:3] for row in as_listed(decoded)] == [row[:3] for row in listed(recipe)]


def test_the_page_quotes_a_real_rejection():
    decoded = decode({"op": "c", "after": {"plate": "x"}}, fields=Fields(key="plate"))
    assert f"```text\n{decoded.rejections[0].detail}\n```" in PAGE
