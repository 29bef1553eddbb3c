"""One connection to an MQTT broker: paho-mqtt, driven by the event loop.

paho's own thread would release the GIL several times for each message, and be slow to regain it
from a busy event loop. Here the loop tells paho when the socket is ready, and every callback runs
on the loop. Only the opening of the socket, which blocks, is done in a thread.
"""

import asyncio
import socket
import ssl
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.client import Client, ConnectFlags, DisconnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.exception import MQTTException
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from vennd.config.mqtt import MqttConfig
from vennd.errors import VenndError
from vennd.sources.credentials import read_secret, tls_context

_KEEPALIVE = 30  # A silent broker is given up after at most twice this many seconds.
_LOGIN_TIME = 10.0
_SESSION_EXPIRY = 30 * 86400
_RECEIVE_MAXIMUM = 65535  # The most that the protocol allows.
_PACKETS_AT_ONCE = 128  # Reading this many holds the event loop for a few milliseconds.
# Reading pauses while the inbox holds this many bytes, counting some overhead for each message.
_INBOX_BYTES, _OVERHEAD = 32 * 2**20, 300
_VERSIONS = {"5": MQTTProtocolVersion.MQTTv5, "3.1.1": MQTTProtocolVersion.MQTTv311}
_ADVICE = {
    "Bad user name or password": "check username and the password",
    "Not authorized": "check username, the password and the client's certificate",
    "Client identifier not valid": "set a client_id that the broker allows",
    "Session taken over": "another client has the same client_id",
    "Unsupported protocol version": "check protocol",
}


class LinkError(VenndError):
    """The broker cannot be reached, or ended the connection."""


class _VersionError(LinkError):
    """The broker did what one does that does not speak this version of the protocol."""


class Delivery(NamedTuple):
    """A message. `packet_id` is 0 at QoS 0, which has no acknowledgement."""

    topic: str
    payload: bytes
    packet_id: int
    retained: bool
    redelivered: bool


class Credentials(NamedTuple):
    tls: ssl.SSLContext | None
    password: str | None

    @classmethod
    def read(cls, settings: MqttConfig) -> "Credentials":
        """Raises ConfigError."""
        file, variable = settings.password_file, settings.password_env
        return cls(
            tls_context("mqtt.tls", settings.tls or True) if settings.uses_tls else None,
            read_secret("mqtt.password", file, variable) if file or variable else None,
        )


async def connect(settings: MqttConfig, client_id: str, *, lasting: bool) -> "Link":
    """Logs in, with the secrets as they are now. Raises LinkError or ConfigError.

    Unless `lasting`, the broker forgets the session when the connection ends.
    """
    credentials = await asyncio.to_thread(Credentials.read, settings)
    if settings.protocol == "auto":
        with suppress(_VersionError):
            return await Link(client_id, "5", lasting).open(settings, credentials)
    protocol = "3.1.1" if settings.protocol == "auto" else settings.protocol
    return await Link(client_id, protocol, lasting).open(settings, credentials)


class Link:
    """Messages collect in `inbox`. `closed` says why the connection ended, once it has.

    `drained` is when the socket was last found empty, and `pauses` counts the times that reading
    stopped because the inbox was full.
    """

    def __init__(self, client_id: str, protocol: str, lasting: bool) -> None:
        self.protocol, self._lasting = protocol, lasting
        self.inbox: list[Delivery] = []
        self.closed: str | None = None
        self.session_present = False
        self.drained = time.monotonic()
        self.pauses = 0
        self._loop = asyncio.get_running_loop()
        self._client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if protocol == "5" else not lasting,
            protocol=_VERSIONS[protocol],
            reconnect_on_failure=False,
            manual_ack=True,
        )
        self._socket: Any = None
        self._login: ReasonCode | None = None
        self._subscribing: dict[int, asyncio.Future[list[int | None]]] = {}
        self._changed = asyncio.Event()
        self._inbox_bytes = 0
        self._timer: asyncio.TimerHandle | None = None

    async def open(self, settings: MqttConfig, credentials: Credentials) -> "Link":
        try:
            await asyncio.to_thread(self._dial, settings, credentials)
            self._attach()
            async with asyncio.timeout(_LOGIN_TIME):
                while self._login is None and not self.closed:
                    await self.wait(_LOGIN_TIME)
        except TimeoutError:
            self.close()
            raise LinkError("the broker did not answer in time") from None
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "verify_message", None) or getattr(error, "strerror", None)
            raise LinkError(f"cannot connect: {reason or error}") from None
        except asyncio.CancelledError:
            self.close()
            raise
        if self._login is not None and not self._login.is_failure:
            return self
        self.close()
        if self._login is None:
            raise _VersionError(
                "the broker closed the connection before the login: check the port, and whether "
                "it expects TLS (mqtts://) or a client's certificate"
            )
        kind = _VersionError if str(self._login) == "Unsupported protocol version" else LinkError
        raise kind(f"the broker refused the login ({_explain(self._login)})")

    async def wait(self, seconds: float) -> bool:
        """Waits for a message, a reply or the end of the connection. Returns whether one came."""
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()
        return self._changed.is_set()

    def take(self) -> list[Delivery]:
        """Empties the inbox."""
        paused = self._inbox_bytes >= _INBOX_BYTES
        taken, self.inbox, self._inbox_bytes = self.inbox, [], 0
        if paused and self._socket:
            self._loop.add_reader(self._socket, self._read)
            self._loop.call_soon(self._read)  # TLS may hold bytes that the socket no longer has.
        return taken

    def acknowledge(self, deliveries: Iterable[Delivery]) -> None:
        """Does nothing once the connection has ended: the broker will send them again."""
        for delivery in deliveries:
            if delivery.packet_id and self._socket:
                self._client.ack(delivery.packet_id, 1)
        self._flush()

    def subscribe(self, filters: Sequence[str], qos: int) -> asyncio.Future[list[int | None]]:
        """A future of the QoS granted for each filter, or None for one that is refused.

        It is never done if the connection ends first.
        """
        granted: asyncio.Future[list[int | None]] = self._loop.create_future()
        if self._socket:
            _, number = self._client.subscribe([(each, qos) for each in filters])
            self._subscribing[number or 0] = granted
            self._flush()
        return granted

    def unsubscribe(self, filters: Sequence[str]) -> None:
        if filters and self._socket:
            self._client.unsubscribe([*filters])
            self._flush()

    def close(self, why: str = "disconnected") -> None:
        self.closed = self.closed or why
        if held := self._socket:
            self._client.disconnect()
            self._detach()
            held.close()

    def _dial(self, settings: MqttConfig, credentials: Credentials) -> None:
        client = self._client
        if credentials.tls:
            client.tls_set_context(credentials.tls)
        if settings.username is not None:
            client.username_pw_set(settings.username, credentials.password)
        options: dict[str, Any] = {}
        if self.protocol == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            properties.SessionExpiryInterval = _SESSION_EXPIRY if self._lasting else 0
            options = {"clean_start": not self._lasting, "properties": properties}
        client.connect(*settings.address(), _KEEPALIVE, **options)

    def _attach(self) -> None:
        client = self._client
        self._socket = client.socket()
        if self._socket is None:
            self.closed = "the connection was lost"
            return
        # Acknowledgements are small, and the broker sends no more until it has them.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message, client.on_subscribe = self._on_message, self._on_subscribe
        client.on_socket_close = lambda *_: self._detach()
        self._loop.add_reader(self._socket, self._read)
        self._keep_alive()

    def _detach(self) -> None:
        """The loop must forget the socket before it is closed, as its number will be reused."""
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._socket = None
        if self._timer:
            self._timer.cancel()
        self._changed.set()

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(1, self._keep_alive)
        self._client.loop_misc()
        self._flush()

    def _flush(self) -> None:
        if self._socket and self._client.want_write():
            self._loop.add_writer(self._socket, self._write)

    def _write(self) -> None:
        self._client.loop_write()
        if self._socket and not self._client.want_write():
            self._loop.remove_writer(self._socket)

    def _read(self) -> None:
        for _ in range(_PACKETS_AT_ONCE):
            if not self._socket:
                return
            if self._inbox_bytes >= _INBOX_BYTES:
                self.pauses += self._loop.remove_reader(self._socket)
                return
            count = len(self.inbox)
            try:
                outcome = self._client.loop_read()
            except (MQTTException, ValueError, LookupError):
                outcome = MQTTErrorCode.MQTT_ERR_PROTOCOL
            if outcome == MQTTErrorCode.MQTT_ERR_PROTOCOL and self._login is None:
                self._refuse_version()
            if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
                self.close("the broker sent what is not MQTT")
            elif len(self.inbox) == count and not self._buffered():
                self.drained = time.monotonic()
                return
        if self._buffered():
            self._loop.call_soon(self._read)

    def _buffered(self) -> bool:
        """Whether TLS has decrypted bytes, for which the socket will not become readable."""
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

    def _refuse_version(self) -> None:
        """paho reports this refusal as a fault of the protocol, without calling `on_connect`."""
        self._login = ReasonCode(PacketTypes.CONNACK, "Unsupported protocol version")

    def _on_connect(
        self, _: Client, __: Any, flags: ConnectFlags, code: ReasonCode, *___: Any
    ) -> None:
        self._login, self.session_present = code, flags.session_present
        self._changed.set()

    def _on_disconnect(
        self, _: Client, __: Any, flags: DisconnectFlags, code: ReasonCode, *___: Any
    ) -> None:
        if flags.is_disconnect_packet_from_server:
            self.closed = self.closed or f"the broker disconnected ({_explain(code)})"
        self.closed = self.closed or "the connection was lost"
        self._changed.set()

    def _on_subscribe(
        self, _: Client, __: Any, number: int, codes: list[ReasonCode], *___: Any
    ) -> None:
        if granted := self._subscribing.pop(number, None):
            granted.set_result([None if code.is_failure else code.value for code in codes])
            self._changed.set()

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError as error:
            topic = error.object.decode(errors="surrogateescape")
        payload, packet_id = bytes(message.payload), message.mid if message.qos else 0
        self.inbox.append(Delivery(topic, payload, packet_id, message.retain, message.dup))
        self._inbox_bytes += len(payload) + len(topic) + _OVERHEAD
        self._changed.set()


def _explain(code: ReasonCode) -> str:
    advice = _ADVICE.get(name := str(code))
    return f"{name.lower()}: {advice}" if advice else name.lower()
