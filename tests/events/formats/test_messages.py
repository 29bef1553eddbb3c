"""Messages that a source has already parsed or refused."""

import pytest

from tests.events.plain import DEFAULTS, NOW, as_json, keys_of
from vennd.events import Decoder, Refused, Rejection


@pytest.mark.parametrize("others", [0, 300])
def test_parsed_and_refused_messages_keep_their_places(others):
    messages = [
        {"set": "s", "key": "one"},
        Refused("schema 7 is not in the registry"),
        [{"set": "s", "key": "listed"}, {"set": "s"}],
        {"set": "s", "key": ["column"]},
        *[as_json({"set": "s", "key": "sent"})] * others,
    ]
    decoded = Decoder(DEFAULTS).decode(messages, NOW)
    assert keys_of(decoded) == ["column", "listed", "one", *["sent"] * others]
    assert decoded.rejected == {"bad_message": 1, "no_key": 1}
    assert decoded.rejections[0] == Rejection("bad_message", messages[1].detail, 1, None)
    assert decoded.rejections[1][2:] == (2, 1)


@pytest.mark.parametrize("last", [{"set": "s", "key": "last"}, {"set": "s", "key": ["last"]}])
def test_a_run_of_parsed_records_keeps_its_places(last):
    messages = [{"set": "s", "key": number} for number in range(20)]
    messages[4:7] = None, {"set": "s"}, as_json({"set": "s", "key": "sent"})
    decoded = Decoder(DEFAULTS).decode([*messages, last], NOW)
    assert set(keys_of(decoded)) == {*map(str, [*range(4), *range(7, 20)]), "sent", "last"}
    assert [(r.reason, r.message) for r in decoded.rejections] == [("tombstone", 4), ("no_key", 5)]
