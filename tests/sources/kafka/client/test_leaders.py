"""Elections that the daemon is not told of. Two relays stand for two brokers of one cluster."""

import pytest

from tests.support.daemon import until
from tests.support.relay import (
    FETCH,
    METADATA,
    OFFSET_FOR_LEADER_EPOCH,
    Relay,
    partitions,
)
from tests.support.streams import SMALL, Stream, digest_of, gaps, reaches, read_to, reading, source


class Node:
    """What one broker believes. Until it is told otherwise, node 1 leads in epoch 0."""

    def __init__(self, relay, ports):
        self.relay, self.ports = relay, ports
        self.leader, self.epoch = 1, 0
        self.log_end = None  # where its log stops, once it is cut off
        self.metadata_requests = self.partition_requests = 0
        relay.on_response = {METADATA: self._metadata, FETCH: self._fetched}
        relay.on_request = {FETCH: self._fence, OFFSET_FOR_LEADER_EPOCH: self._fence}

    def _metadata(self, response):
        self.metadata_requests += 1
        [real] = response["brokers"]
        response["brokers"] = [real | {"node_id": n, "port": p} for n, p in self.ports.items()]
        for partition in partitions(response):
            partition |= {"leader": self.leader, "leader_epoch": self.epoch}

    def _fence(self, request):
        """The real broker is in epoch 0, so it is made to refuse what this node would."""
        self.partition_requests += 1
        for partition in partitions(request):
            if (epoch := partition["current_leader_epoch"]) >= 0:
                partition["current_leader_epoch"] = abs(epoch - self.epoch)

    def _fetched(self, response):
        for partition in partitions(response):
            if self.log_end is not None:
                ends = {"highwater_offset": self.log_end, "last_stable_offset": self.log_end}
                partition |= ends | {"message_set": b""}


@pytest.fixture
def nodes(broker):
    with Relay(broker) as one, Relay(broker) as other:
        ports = {1: one.port, 2: other.port}
        yield Node(one, ports), Node(other, ports)


def test_a_deposed_leader_that_still_answers_is_left_and_not_returned_to(broker, new_daemon, nodes):
    (deposed, successor), stream = nodes, Stream(broker)
    stream.send(100)
    daemon = new_daemon(SMALL + source(deposed.relay, stream.topic))
    read_to(daemon, {0: 100})
    deposed.log_end = 100
    successor.leader, successor.epoch = 2, 1
    stream.send(1000)
    reaches(daemon, digest_of(stream.sent))

    # With only the deposed leader left, the daemon must say that it cannot read.
    asked = deposed.metadata_requests
    successor.relay.__exit__()
    until(lambda: deposed.metadata_requests > asked + 2)
    status = reading(daemon)
    assert not status["up"]
    assert f"{successor.relay.address}: the connection was refused" in status["problem"]
    assert not gaps(daemon)


@pytest.mark.soak
def test_a_daemon_that_starts_on_a_deposed_leader_waits_for_its_successor(
    broker, new_daemon, nodes
):
    (deposed, successor), stream = nodes, Stream(broker)

    def stamp_epoch_1(response):
        for partition in partitions(response):
            data, at = bytearray(partition["message_set"]), 0
            while at < len(data):
                data[at + 15] = 1
                at += 12 + int.from_bytes(data[at + 8 : at + 12])
            partition["message_set"] = bytes(data)

    deposed.log_end = 0
    successor.leader, successor.epoch = 2, 1
    successor.relay.on_response[FETCH] = stamp_epoch_1
    stream.send(100)
    daemon = new_daemon(SMALL + source(deposed.relay, stream.topic))
    reaches(daemon, digest_of(stream.sent))
    daemon.stop()
    deposed.ports = {1: deposed.relay.port}
    daemon.start()
    until(lambda: "its leader is of epoch 0" in (reading(daemon)["problem"] or ""))
    assert not reading(daemon)["current"]
    deposed.ports = successor.ports
    until(lambda: reading(daemon)["current"])
    assert not gaps(daemon)


def test_an_election_between_two_fetches_has_the_log_checked(broker, new_daemon, nodes):
    """The same broker leads again, on the same connection, and its epoch 0 ends too soon."""
    node, stream = nodes[0], Stream(broker)
    stream.send(100)
    daemon = new_daemon(SMALL + source(node.relay, stream.topic))
    read_to(daemon, {0: 100})
    ends = iter([100, 60])

    def epoch_end(response):
        partitions(response)[0]["end"] = next(ends, 100)

    node.relay.on_response[OFFSET_FOR_LEADER_EPOCH] = epoch_end
    for epoch in (1, 2):
        assert not gaps(daemon)
        node.epoch, before = epoch, node.partition_requests
        until(lambda: node.partition_requests > before)  # noqa: B023
        stream.send(100)
        read_to(daemon, {0: 100 + 100 * epoch})
    lost = f"{stream.topic}/0: the records before offset 200 are not those that were read"
    assert gaps(daemon) == [lost]
    assert daemon.client.status()["accepted"] == 500

    # A service need not offer the request that finds an epoch's end.
    node.relay.offer({OFFSET_FOR_LEADER_EPOCH: None})
    node.relay.disconnect()
    node.epoch = 3
    stream.send(100)
    read_to(daemon, {0: 400})
    assert gaps(daemon) == [lost]
