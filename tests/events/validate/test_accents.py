"""Long runs of combining marks, on which `unicodedata` alone takes quadratic time."""

import random
import sys
import unicodedata
from itertools import groupby

import pytest

from tests.events.plain import as_msgpack, decode, keys_of
from vennd.config import Fields, Limits
from vennd.query.syntax.parser import parse
from vennd.sketch import normal_text
from vennd.sketch.nfc import LONGEST_DECOMPOSITION

LETTERS = list(map(chr, range(sys.maxunicode + 1)))
MARKS = [*filter(unicodedata.combining, LETTERS), "\u0f73", "\u0f75", "\u0f81"]


def accents(count):
    """The marks are in the worst order: the last half belongs before the first."""
    return "a" + "\u0301" * count + "\u0316" * count


@pytest.fixture
def normalised(monkeypatch):
    """The texts that `unicodedata` is asked to normalise."""
    texts, normalize = [], unicodedata.normalize

    def recorded(form, text):
        texts.append(text)
        return normalize(form, text) if len(text) < 50_000 else text

    monkeypatch.setattr(unicodedata, "normalize", recorded)
    return texts


def longest_unsorted_run(texts):
    runs = (
        list(run) for text in texts for _, run in groupby(map(unicodedata.combining, text), bool)
    )
    return max((len(run) for run in runs if run != sorted(run)), default=0)


def test_the_result_is_still_nfc():
    rng = random.Random(1)
    for _ in range(300):
        marks = rng.choice([MARKS, rng.sample(MARKS, 3), "\u0301\u0316\u0323\u0344\u0f73\u0f72"])
        text = "".join(
            rng.choice("aeệᾯ가\u1100\u1161Å𝅘𝅥𝅮") + "".join(rng.choices(marks, k=count))
            for count in rng.choices([0, 2, 63, 64, 65, 200], k=4)
        )
        assert normal_text(text) == unicodedata.normalize("NFC", text)


def test_what_is_assumed_about_unicode():
    compounds = filter(unicodedata.decomposition, LETTERS)
    assert max(len(unicodedata.normalize("NFD", c)) for c in compounds) == LONGEST_DECOMPOSITION
    assert max(MARKS) < "\U00020000"


PLACES = {
    "key": lambda text: {"set": "s", "key": text},
    "set": lambda text: {"set": text, "key": 1},
    "listed set": lambda text: {"set": ["s", text], "key": 1},
    "attribute name": lambda text: {"set": "s", "key": 1, "attrs": {text: 1}},
    "attribute value": lambda text: {"set": "s", "key": 1, "attrs": {"a": text}},
}


@pytest.mark.parametrize("key_type", ["text", "integer"])
@pytest.mark.parametrize("place", PLACES)
def test_overlong_text_is_refused_without_being_normalised(normalised, place, key_type):
    for text in (accents(80_000), accents(80_000).encode()):
        decoded = decode(as_msgpack(PLACES[place](text)), sketch={"key_type": key_type})
        assert (decoded.accepted, len(decoded.rejections)) == (0, 1)
    assert max(map(len, normalised), default=0) < 100


@pytest.mark.parametrize("place", PLACES)
def test_text_within_the_limits_is_sorted_first(normalised, place):
    assert decode(PLACES[place](accents(250))).accepted == 1
    assert normalised and longest_unsorted_run(normalised) == 0


def test_a_field_of_a_template_is_sorted_first(normalised):
    decoded = decode({"key": 1, "at": accents(20_000)}, fields=Fields(set="x/{at}"))
    assert decoded.rejected == {"bad_set": 1}
    assert normalised and longest_unsorted_run(normalised) == 0


@pytest.mark.parametrize(
    "query",
    [
        "count(%s)",
        'count("%s*")',
        "count(a) by %s",
        'count(a where x = "%s")',
        'count(a where key like "%s")',
    ],
)
def test_text_in_a_query_is_sorted_first(normalised, query):
    parse(query % accents(16_000), Limits())
    assert max(map(len, normalised)) > 32_000
    assert longest_unsorted_run(normalised) == 0


def test_the_limit_applies_after_trimming_and_composing():
    key = " " * 20_000 + "u\u0308\u0301" * 2048
    assert keys_of(decode({"set": "s", "key": key})) == ["ǘ" * 2048]
