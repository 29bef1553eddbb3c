"""Reading one `[[mqtt]]` section: connect, subscribe, add, checkpoint, acknowledge.

A broker sends only a window of unacknowledged messages, 20 by default in Mosquitto over MQTT 3.1.1.
So a checkpoint is asked for as soon as any message waits, and those that arrive meanwhile share
the next one.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence

from vennd.config import Config
from vennd.config.mqtt import MqttConfig
from vennd.errors import ConfigError, StoreError, VenndError
from vennd.events import Decoder
from vennd.ingest.scheduler import Scheduler
from vennd.sources import feed
from vennd.sources.interface import CURRENT_FOR, Health
from vennd.sources.mqtt.exchanges import Flow, Probes, Subscription
from vennd.sources.mqtt.link import Delivery, Link, LinkError, connect
from vennd.sources.mqtt.losses import PROBE_TOPIC, Losses, overlap
from vennd.sources.mqtt.messages import as_messages
from vennd.sources.mqtt.sessions import Session
from vennd.store import Gap

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0
_QUIET = 0.5  # After this many seconds of silence, the broker has nothing more to send.
_STALL = 1.0  # A commit that takes longer counts as an outage.
_SAVE_INTERVAL = 10.0
_LOG_INTERVAL = 60.0


class Subscriber:
    def __init__(
        self, config: Config, settings: MqttConfig, session: Session, scheduler: Scheduler
    ) -> None:
        self._settings, self._session, self._scheduler = settings, session, scheduler
        self._config = config
        self._topics = ",".join(settings.filters)
        self._name = f"{settings.broker} {self._topics}"
        if settings.client_id:
            self._name += f" (client {settings.client_id})"
        self._decoder = Decoder(config, fields=settings.fields)
        self._losses = Losses(settings, session)
        self._link: Link | None = None
        self._problem: str | None = "not connected yet"
        self._logged: dict[str, float] = {}
        self._warned = False
        self._gaps = 0
        self._caught_up = -math.inf  # When the broker last had nothing that is not yet added.
        self._may_probe = settings.qos == 1

    async def run(self) -> None:
        pause = _FIRST_PAUSE
        while True:
            began = time.monotonic()
            # The client id must be durable before the broker keeps a session for it.
            await self._commit()
            try:
                self._link = await connect(self._settings, self._session.client_id, lasting=True)
                await self._read(self._link)
            except (LinkError, ConfigError) as error:
                self._report(error.message)
            brief = time.monotonic() - began < _LONGEST_PAUSE
            pause = min(2 * pause, _LONGEST_PAUSE) if brief else _FIRST_PAUSE
            await asyncio.sleep(pause)

    async def finish(self) -> None:
        if self._link:
            self._link.close()

    def health(self) -> Health:
        problem = self._problem
        if self._scheduler.checkpoints.error:
            problem = "no message is acknowledged while checkpoints fail"
        return Health("mqtt", self._name, not problem, not self.caveat(), problem, self._gaps)

    def caveat(self) -> str | None:
        if time.monotonic() - self._caught_up < CURRENT_FOR:
            return None
        stopped = self._problem or self._scheduler.checkpoints.error
        why = "it is not being read" if stopped else "the broker may have more to send"
        return f"events in {self._topics} may be missing, as {why}; see `vennd status`"

    async def _read(self, link: Link) -> None:
        """Reads until the connection ends, which raises LinkError."""
        settings, session = self._settings, self._session
        self._losses.connected(link.session_present)
        session.save(self._scheduler.store)
        if link.protocol != "5" and overlap([*session.subscribed, *settings.topics]):
            session.numbered = probing = False
        else:
            probing = self._may_probe
        link.unsubscribe([each for each in session.subscribed if each not in settings.topics])
        subscription = Subscription(link, settings)
        probes = Probes(link, session, probing)
        flow = Flow(link)
        while link.inbox or not link.closed:
            if granted := subscription.poll():
                await self._subscribed(granted)
                if not self._problem and 1 in granted.values():
                    probes.send()
                if not (self._problem or link.session_present):
                    self._caught_up = time.monotonic()
            elif link.inbox:
                await self._take(link, probes, flow)
            elif not await link.wait(_QUIET) and not self._problem and probes.settled_by_silence():
                self._note_quiet(flow)
        probes.count_granted()
        # Some brokers disconnect a client that asks for a topic that it may not read.
        self._may_probe &= session.numbered or not probes.unacknowledged
        raise LinkError(link.closed or "")

    async def _subscribed(self, granted: dict[str, int | None]) -> None:
        session = self._session
        refused = [topic for topic, qos in granted.items() if qos is None]
        if {*refused} & {*session.subscribed}:
            session.loss = "the broker refused a subscription that it had allowed before"
        session.subscribed = tuple(topic for topic in granted if topic not in refused)
        session.connected = time.time()
        if 0 in granted.values():
            session.unqueued = math.inf
        elif session.unqueued == math.inf:
            session.unqueued = 0.0
        if not refused:
            self._record_loss()
        await self._commit()
        advice = "check what this user may read"
        self._report(f"the broker refuses {', '.join(refused)}: {advice}" if refused else None)

    async def _take(self, link: Link, probes: Probes, flow: Flow) -> None:
        began, drained, deliveries = time.monotonic(), link.drained, link.take()
        probes.see(deliveries)
        self._losses.see(deliveries)
        if flow.lagging():
            self._losses.fell_behind()
        await self._add_all(deliveries)
        await self._commit()
        if flow.window_has_room(deliveries) and not self._problem and probes.settled:
            self._caught_up = flow.caught_up = max(drained, self._caught_up)
        link.acknowledge(deliveries)
        if (seconds := time.monotonic() - began) > _STALL:
            self._losses.interrupted(seconds)

    async def _add_all(self, deliveries: Sequence[Delivery]) -> None:
        """Adds the messages' events. The session is saved only afterwards, as it covers them."""
        messages = [each for each in deliveries if each.topic != PROBE_TOPIC]
        for number, run in enumerate(feed.runs([each.payload for each in messages])):
            if number:
                await asyncio.sleep(0)
            while True:
                try:
                    await self._add(messages[run])
                    break
                except StoreError:
                    await self._scheduler.checkpointed()
        self._session.connected = time.time()
        if not self._problem:
            self._record_loss()

    async def _add(self, run: Sequence[Delivery]) -> None:
        values, place, envelopes, times = as_messages(run, self._config, self._settings)
        locate = feed.locator("MQTT", place)
        async for part in feed.decode(self._decoder, self._scheduler, values, times, envelopes):
            self._scheduler.add(part, locate)

    async def _commit(self) -> None:
        """Saves the session, and waits until it is durable with all that was added before."""
        self._session.save(self._scheduler.store)
        while True:
            try:
                return await self._scheduler.checkpoint()
            except StoreError:
                await self._scheduler.checkpointed()

    def _note_quiet(self, flow: Flow) -> None:
        self._caught_up = flow.caught_up = time.monotonic()
        self._losses.quiet()
        if abs(time.time() - self._session.connected) > _SAVE_INTERVAL:
            self._session.connected = time.time()
            self._session.save(self._scheduler.store)

    def _record_loss(self) -> None:
        """Turns the session's loss into a gap. Raises VenndError if on_gap is "stop"."""
        session, store = self._session, self._scheduler.store
        if not session.loss:
            return
        # Round up to the next minute. Equal gaps are recorded once, so a recurring one cannot
        # flood the log. A gap names no broker, as answers also go out by HTTP.
        gap = Gap(f"MQTT {self._topics}", session.loss, 60 * math.ceil(time.time() / 60))
        if self._settings.on_gap == "stop":
            session.save(store)  # The next start then stops too.
            raise VenndError(
                f"events were lost ({gap.source}: {gap.detail}), and on_gap is 'stop': "
                "start once with on_gap = 'continue' to carry on without them",
                code="gap",
            )
        if gap not in store.ledger.gaps:
            log.error("gap in %s: %s; answers will warn of it", gap.source, gap.detail)
            self._gaps += 1
            store.add_gap(gap)
        session.loss = None

    def _report(self, problem: str | None) -> None:
        """Sets the problem, and logs it unless it was logged in the last minute."""
        self._problem, now = problem, time.monotonic()
        self._logged = {text: at for text, at in self._logged.items() if now - at < _LOG_INTERVAL}
        if problem and problem not in self._logged:
            self._logged[problem], self._warned = now, True
            log.warning("MQTT at %s: %s", self._name, problem)
        elif not problem and self._warned:
            self._warned = False
            log.info("MQTT at %s: reading again", self._name)
