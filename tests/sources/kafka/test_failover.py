"""Every role follows partitions from broker to broker."""

import asyncio
import signal

import pytest
from aiokafka.conn import create_conn
from aiokafka.errors import NodeNotReadyError
from aiokafka.protocol.metadata import MetadataRequest

from tests.sources.kafka.scaleout.fleet import Fleet
from tests.support.broker import Broker, unique
from tests.support.daemon import until
from tests.support.relay import Cable
from tests.support.streams import SMALL, Stream, digest_of, gaps, reaches, source


def placing(broker, topic):
    """The leader and the number of in-sync replicas of each partition."""
    try:
        [found] = broker.admin(lambda admin: admin.describe_topics([topic]))
    except NodeNotReadyError:  # it asked the dead one
        return None
    return {(partition["leader"], len(partition["isr"])) for partition in found["partitions"]}


async def leaders_according_to(broker, topic):
    host, port = broker.address.split(":")
    connection = await create_conn(host, int(port))
    [found] = (await connection.send(MetadataRequest([topic]))).to_object()["topics"]
    await connection.close()
    return {partition["leader"] for partition in found["partitions"]}


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_the_leader_of_half_the_partitions_is_killed(broker, new_daemon):
    # A cluster of its own, or the shared broker would remember the second node.
    # The long session keeps a slow machine from moving leaders before the test does.
    with Broker(settings={"broker.session.timeout.ms": 20_000}) as first:
        fleet = Fleet(first, new_daemon)
        until(lambda: "__consumer_offsets" in first.topics() or fleet.committed())
        with Broker(joining=first) as second:
            fleet.topic = first.create_topic(unique("topic"), 6, replicas=2)
            both = {"bootstrap_servers": [second.address, first.address]}
            standalone = new_daemon(SMALL + source(first, fleet.topic, **both))
            fleet.shared_by(fleet.worker(**both), fleet.worker(**both))
            replica = fleet.query_daemon(**both)
            for topic in (fleet.topic, fleet.sketches):
                until(lambda: placing(first, topic) == {(1, 2), (2, 2)})  # noqa: B023
            fleet.send()
            fleet.agree(standalone, replica)
            fleet.send()
            second.stop(signal.SIGKILL)
            until(lambda: placing(first, fleet.topic) == {(1, 1)})
            fleet.send()
            fleet.agree(standalone, replica)
            fleet.drained()


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_a_leader_cut_off_from_the_controller_is_not_believed(broker, new_daemon):
    # The second node reaches the controller both by its own setting and by the address that the
    # controller advertises, so both must lead through the cable.
    first = Broker()
    cable = Cable(first.addresses["CONTROLLER"])
    first.settings["advertised.listeners"] = f"PLAIN://{first.address},CONTROLLER://{cable.address}"
    with cable, first:
        through = {"controller.quorum.voters": f"1@{cable.address}"}
        with Broker(joining=first, settings=through) as second:
            stream = Stream(first)
            stream.topic = first.create_topic(None, 2, replicas=2)
            until(lambda: placing(first, stream.topic) == {(1, 2), (2, 2)})
            daemon = new_daemon(SMALL + source(second, stream.topic))
            stream.send(100)
            reaches(daemon, digest_of(stream.sent))
            cable.cut()
            until(lambda: placing(first, stream.topic) == {(1, 1)})
            assert asyncio.run(leaders_according_to(second, stream.topic)) == {1, 2}
            stream.send(1000)
            reaches(daemon, digest_of(stream.sent))
            assert not gaps(daemon)

            # The brokers' list now has one broker, but the cluster still has two.
            letters = unique("letters")
            new_daemon(source(first, unique("absent"), dead_letter_topic=letters))
            until(lambda: first.topics().get(letters))
            [found] = first.admin(lambda admin: admin.describe_topics([letters]))
            assert sorted(found["partitions"][0]["replicas"]) == [1, 2]
