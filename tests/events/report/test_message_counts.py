import json
import random
import time

import numpy as np

from vennd.config import Config, Fields
from vennd.events import Decoder


def test_each_message_is_counted_as_if_it_were_decoded_alone():
    draw, decoder = random.Random(5), Decoder(Config(), fields=Fields(only={"type": "seen"}))

    def event():
        key, kind = draw.choice(["a", "b", None]), draw.choice(["seen", "seen", "other"])
        return {"set": draw.choice(["s", ["s", "t"], ""]), "key": key, "type": kind}

    def columns():
        return {"set": "s", "key": ["a", None, "c"], "type": ["seen", "seen", "other"]}

    shapes = [event, event, columns, list, lambda: [event(), *[7] * 9, event()], lambda: "text"]
    messages = [json.dumps(draw.choice(shapes)()).encode() for _ in range(150)]
    times = np.full(len(messages), -1)
    (step,) = decoder.decode_stream_in_steps(messages, time.time(), times, per_message=True)
    alone = [decoder.decode([message], time.time()) for message in messages]
    assert [*step.parts[0].per_message] == [
        (one.accepted, one.skipped, one.rejected) for one in alone
    ]
