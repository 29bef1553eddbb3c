"""A stand-in for a broker that misbehaves: it passes requests on to a real one, changing some.

with Relay(broker) as relay:
    relay.on_response[FETCH] = lambda response: ...   # changes it in place

Messages are dicts with the field names of aiokafka's schemas. A hook in `on_request` may return
a response, which the broker is then not asked for.
"""

import contextlib
import io
import socket
import struct
import threading
import types

from aiokafka.protocol.admin import ApiVersionRequest, CreateTopicsRequest, DescribeConfigsRequest
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.protocol.types import Array, Int16, Int32, Int64, Schema, String

from vennd.sources.kafka.client.metadata import MetadataRequest

PRODUCE, FETCH, METADATA, FIND_COORDINATOR, API_VERSIONS, CREATE_TOPICS = 0, 1, 3, 10, 18, 19
OFFSET_FOR_LEADER_EPOCH, DESCRIBE_CONFIGS = 23, 32


def _by_topic(*fields):
    return "topics", Array(("topic", String("utf-8")), ("partitions", Array(*fields)))


_KINDS = [ProduceRequest, FetchRequest, ApiVersionRequest, CreateTopicsRequest]
_VERSIONS = [version for kind in (*_KINDS, DescribeConfigsRequest) for version in kind._CLASSES]
_VERSIONS.append(MetadataRequest([]).prepare({METADATA: (0, 10)}))
_SCHEMAS = {(v.API_KEY, v.API_VERSION): (v.SCHEMA, v.RESPONSE_TYPE.SCHEMA) for v in _VERSIONS}
_SCHEMAS[OFFSET_FOR_LEADER_EPOCH, 3] = (
    Schema(
        ("replica_id", Int32),
        _by_topic(("partition", Int32), ("current_leader_epoch", Int32), ("leader_epoch", Int32)),
    ),
    Schema(
        ("throttle_time_ms", Int32),
        _by_topic(
            ("error_code", Int16), ("partition", Int32), ("leader_epoch", Int32), ("end", Int64)
        ),
    ),
)


def partitions(message):
    """Every partition's part of a message."""
    return [partition for topic in message["topics"] for partition in topic["partitions"]]


class Relay:
    """It names itself wherever the broker names its own address, so that clients keep to it."""

    def __init__(self, broker):
        self._broker_port = int(broker.address.split(":")[1])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.on_request, self.on_response = {}, {}
        self._sockets = []

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _close(self._listener)
        self.disconnect()

    def disconnect(self):
        while self._sockets:
            _close(self._sockets.pop())

    def offer(self, highest):
        """Offers APIs only up to these versions, by API key. None offers no version."""

        def limit(response):
            offered = response["api_versions"]
            offered[:] = [api for api in offered if highest.get(api["api_key"], 0) is not None]
            for api in offered:
                api["max_version"] = highest.get(api["api_key"], api["max_version"])

        self.on_response[API_VERSIONS] = limit

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._sockets.append(client)
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with contextlib.suppress(OSError), client, socket.socket() as broker:
            broker.connect(("127.0.0.1", self._broker_port))
            while True:
                _send(client, self._answer(_receive(client), broker))

    def _answer(self, request, broker):
        api, version, _, name_length = struct.unpack_from(">hhih", request)
        asking, answering = _SCHEMAS.get((api, version), (None, None))
        tags = api == METADATA  # the only one of these whose headers end with tagged fields
        if hook := self.on_request.get(api):
            body = 10 + name_length + tags
            message = _decode(asking, request[body:])
            if answer := hook(message):
                return request[4:8] + bytes(tags) + _encode(answering, answer)
            request = request[:body] + _encode(asking, message)
        _send(broker, request)
        response = _receive(broker)
        if api in (METADATA, FIND_COORDINATOR):
            theirs, ours = (b"127.0.0.1" + p.to_bytes(4) for p in (self._broker_port, self.port))
            response = response.replace(theirs, ours)
        if hook := self.on_response.get(api):
            hook(message := _decode(answering, response[4 + tags :]))
            response = response[: 4 + tags] + _encode(answering, message)
        return response


class Cable(Relay):
    """Passes bytes to and from any port unchanged, until it is cut."""

    def __init__(self, address):
        super().__init__(types.SimpleNamespace(address=address))

    def cut(self):
        self.__exit__()

    def _serve(self, client):
        with contextlib.suppress(OSError):
            server = socket.create_connection(("127.0.0.1", self._broker_port))
            self._sockets.append(server)
            threading.Thread(target=_copy, args=[server, client], daemon=True).start()
            _copy(client, server)


def _close(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()


def _copy(source, sink):
    with contextlib.suppress(OSError):
        while data := source.recv(2**16):
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)


def _send(connection, frame):
    connection.sendall(len(frame).to_bytes(4) + frame)


def _receive(connection):
    size = int.from_bytes(connection.recv(4, socket.MSG_WAITALL))
    frame = connection.recv(size, socket.MSG_WAITALL) if size else b""
    if not frame or len(frame) < size:
        raise ConnectionResetError
    return frame


def _decode(schema, data):
    return _named(schema, schema.decode(io.BytesIO(data)))


def _encode(schema, message):
    return schema.encode(_positional(schema, message))


def _named(kind, value):
    if isinstance(kind, Schema):
        return dict(zip(kind.names, map(_named, kind.fields, value), strict=True))
    if isinstance(kind, Array) and value is not None:
        return [_named(kind.array_of, each) for each in value]
    return value


def _positional(kind, value):
    if isinstance(kind, Schema):
        return list(map(_positional, kind.fields, (value[name] for name in kind.names)))
    if isinstance(kind, Array) and value is not None:
        return [_positional(kind.array_of, each) for each in value]
    return value
