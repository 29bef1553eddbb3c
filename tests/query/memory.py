"""A plain View over sketches held in a dict."""

from collections import Counter, defaultdict

import numpy as np

from tests.support.reference import entries_of
from vennd.grid import Grid, Pane, Panes
from vennd.query.view import BulkView
from vennd.sketch import Encoded, Sampling, core_size, decode_core, encode, merge


class MemoryView:
    def __init__(self, sampling=None, grid=None):
        self.sampling = sampling or Sampling()
        self.grid = grid or Grid()
        self.sets = defaultdict(dict)
        self.attribute_names = set()
        self.reads = Counter()
        self.calls = Counter()
        self.expired_before = None

    def add(self, name, keys, instant=0, weight=1.0, **attrs):
        return self.add_sightings(name, [(key, weight, attrs) for key in keys], instant)

    def add_sightings(self, name, sightings, instant=0):
        """Add (key, weight, attrs) triples to the pane that holds an instant."""
        period = self.grid.floor(instant)
        before = [self.sets[name][period]] if period in self.sets[name] else []
        self.sets[name][period] = merge(self.sampling, before, entries_of(self.sampling, sightings))
        self.attribute_names.update(name for sighting in sightings for name in sighting[2])
        return self

    def see(self, name, events):
        """Add (key, weight, attrs, instant) events, as sightings that keep their time."""
        by_period = defaultdict(list)
        for *sighting, instant in events:
            period = self.grid.floor(instant)
            by_period[period].append((*sighting, 1 + round((instant - period) * 1000)))
        for period, sightings in by_period.items():
            self.add_sightings(name, sightings, period)
        return self

    def knows(self, name):
        return name in self.sets

    def names(self):
        return list(self.sets)[::-1]

    def attributes(self):
        return self.attribute_names

    def panes(self, names, start, end):
        self.calls["panes"] += 1
        return sorted(
            Pane(name, period)
            for name in names
            for period in self.sets[name]
            if (start is None or start <= period) and (end is None or period < end)
        )

    def sketches(self, panes, *, details=True):
        self.calls["sketches"] += 1
        for pane in panes:
            self.reads[pane] += 1
            sketch = self.sets[pane.name][pane.period]
            yield sketch if details else decode_core(encode(sketch), self.sampling)

    def caveats(self, start, end):
        if self.expired_before is not None and (start is None or start < self.expired_before):
            return ["part of the window has expired"]
        return []


class BulkMemoryView(MemoryView, BulkView):
    """It gives every pane's bytes in bulk, in reverse order."""

    @classmethod
    def of(cls, view):
        bulk = cls(view.sampling, view.grid)
        bulk.sets, bulk.attribute_names, bulk.encoded = view.sets, view.attribute_names, {}
        return bulk

    def listed(self, names, start, end):
        panes = self.panes(names, start, end)
        return Panes.of(panes), np.array([names.index(pane.name) for pane in panes], np.int64)

    def small_panes(self, panes, *, details):
        self.calls["small_panes"] += 1
        for pane in set(panes) - self.encoded.keys():
            self.encoded[pane] = encode(self.sets[pane.name][pane.period])
        data = [self.encoded[pane] for pane in panes]
        data = data if details else [each[: core_size(each)] for each in data]
        return Encoded.of(data[::-1], range(len(data))[::-1])
