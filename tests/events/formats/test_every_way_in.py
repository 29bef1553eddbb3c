"""Wrapped and flawed JSON gives the same events from Kafka, the socket and a file."""

from tests.support.streams import SMALL, read_to, source


def event(key, agent=b'"curl"'):
    return b'{"set": "s", "key": "%b", "time": 1593864000, "agent": %b}' % (key, agent)


RECORDS = [
    b"\n".join([event(b"a"), event(b"b"), event(b"c")]),
    event(b"d") + event(b"e") + b"\0",
    b"\0\0\0\0\x07" + event(b"f"),
    b'"%b"' % event(b"g").replace(b'"', b'\\"'),
    event(b"h", rb'"\x22"') + event(b"i", b'"\xff\x01"') + event(b"j", b"nan"),
    event(rb"k\x22"),
]


def test_kafka_the_socket_and_a_file_agree(broker, new_daemon, tmp_path):
    topic = broker.create_topic()
    broker.produce(topic, RECORDS)
    daemon = new_daemon(SMALL + source(broker, topic))
    read_to(daemon, {0: len(RECORDS)})
    assert daemon.estimate("count(s)") == 10

    for record in RECORDS:
        daemon.client.ingest(record)
    path = tmp_path / "events.jsonl"
    path.write_bytes(b"\n".join(RECORDS))
    daemon.run("ingest", path)

    status = daemon.client.status()
    assert (status["accepted"], status["rejected"]) == (30, {"bad_key": 3})
    assert daemon.estimate("count(s)") == 10
    details = {example["detail"] for example in status["recent_rejections"]}
    assert len(details) == 1
    assert details.pop().startswith(r"key 'k\\x22': JSON has no such escape")
