"""A break in packet ids is a loss, unless it was only the reply to a probe."""

import pytest

from vennd.config.mqtt import MqttConfig
from vennd.sources.mqtt.link import Delivery
from vennd.sources.mqtt.losses import PROBE_TOPIC, Losses
from vennd.sources.mqtt.sessions import Session


@pytest.mark.parametrize("redelivered", [False, True])
@pytest.mark.parametrize(
    ("probes", "arrivals", "lost"),
    [
        (1, "11 12 reply:13", False),
        (2, "11 13 reply:14", False),  # a restart dropped the first reply
        (1, "11 reply:13", True),  # the reply came, so 12 was a message
        (2, "11 13 reply:14 reply:15", True),
        (1, "reply:11 13", True),
        (1, "11 14", True),
        (0, "11 13", True),
    ],
)
def test_only_an_awaited_reply_may_be_missing(probes, arrivals, lost, redelivered):
    session = Session("mqtt a", "id", "broker", ("a",), numbered=True, packet_id=10, probes=probes)
    deliveries = [
        Delivery(PROBE_TOPIC if ":" in each else "a", b"", int(each[-2:]), ":" in each, redelivered)
        for each in arrivals.split()
    ]
    deliveries.append(Delivery("a", b"", deliveries[-1].packet_id + 1, False, False))
    Losses(MqttConfig(url="mqtt://127.0.0.1", topics=("a",)), session).see(deliveries)
    assert bool(session.loss) == lost
