"""Stores in the test's own process."""

import json
from contextlib import contextmanager

from vennd import config
from vennd.events import Decoder
from vennd.store import Store

DAY = 86400
NOW = 1_780_000_000 // DAY * DAY + 3600


class FedStore(Store):
    """A store that takes events as JSON would carry them."""

    def __init__(self, folder, **settings):
        self.config = config.parse(settings)
        self.now = NOW
        super().__init__(folder, self.config, lambda: (self.now, self.now))
        self.decoder = Decoder(self.config)

    def feed(self, events, now=NOW):
        decoded = self.decoder.decode([json.dumps(events).encode()], now)
        assert not decoded.rejected
        return self.add(decoded.batch)

    def expire_at(self, now):
        """Lets time pass, and gives the number of panes that expired."""
        self.now = now
        expired = self.expire()
        assert not self.reclaim()
        return expired

    def digest(self):
        with self.view(NOW) as view:
            return view.digest()

    def sketches(self):
        with self.view(NOW) as view:
            panes = view.panes(view.names(), None, None)
            return dict(zip(panes, view.sketches(panes), strict=True))

    def sizes(self):
        return {
            (name, (NOW - period) // DAY): len(s) for (name, period), s in self.sketches().items()
        }


@contextmanager
def opened(folder, **settings):
    """Closing makes no checkpoint, so to the next opening it is a crash."""
    store = FedStore(folder, **settings)
    try:
        yield store
    finally:
        store.close()
