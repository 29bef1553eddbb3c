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
