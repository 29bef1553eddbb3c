"""The three questions that Cohen and Kaplan's paper asks about a city, and two of order.

Each has its exact answer, from every sighting and in plain Python.
"""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

from vennd.demo.city import MINUTE, Traffic

ELECTION_DAY, SUNDAY, MONDAY = date(2008, 11, 4), date(2008, 11, 2), date(2008, 11, 3)
INDEPENDENCE_DAY = date(2008, 7, 4)


class Count(NamedTuple):
    """Asks how many vehicles were seen in all of `parts`, each of which is an area on a day."""

    words: str
    query: str
    parts: tuple[tuple[str, date], ...]

    def exact(self, days: Mapping[date, Traffic]) -> float:
        seen = ({vehicle for vehicle, _ in _within(area, days[day])} for area, day in self.parts)
        return len(set.intersection(*seen))


class Order(NamedTuple):
    """Asks how many vehicles went from the first of `parts` to the second within an hour."""

    words: str
    query: str
    parts: tuple[tuple[str, date], tuple[str, date]]

    def exact(self, days: Mapping[date, Traffic]) -> float:
        return len({vehicle for vehicle, _ in self._journeys(days)})

    def _journeys(self, days: Mapping[date, Traffic]) -> Iterator[tuple[int, int]]:
        """The vehicle and milliseconds of each journey."""
        origin, destination = (_within(area, days[day]) for area, day in self.parts)
        departures = defaultdict(list)
        for vehicle, time in origin:
            departures[vehicle].append(time)
        for vehicle, time in destination:
            earlier = [left for left in departures[vehicle] if time - 60 * MINUTE <= left < time]
            if earlier:
                yield vehicle, time - max(earlier)


class Journey(Order):
    """Asks for the median seconds that those journeys took."""

    def exact(self, days: Mapping[date, Traffic]) -> float:
        return statistics.median(taken for _, taken in self._journeys(days)) / 1000


Question = Count | Order

_BOTH_RIVERS = (("hudson", INDEPENDENCE_DAY), ("east", INDEPENDENCE_DAY))
QUESTIONS: tuple[Question, ...] = (
    Count(
        "How many vehicles drove in Manhattan on election day?",
        f"count(manhattan/*) during {ELECTION_DAY}",
        (("manhattan", ELECTION_DAY),),
    ),
    Count(
        "How many were in Tribeca on both Sunday and Monday of that week?",
        f"count(tribeca/*[{SUNDAY}] & tribeca/*[{MONDAY}])",
        (("tribeca", SUNDAY), ("tribeca", MONDAY)),
    ),
    Count(
        "How many crossed both the Hudson and the East River on Independence Day?",
        f"count(hudson/* & east/*) during {INDEPENDENCE_DAY}",
        _BOTH_RIVERS,
    ),
    Order(
        "How many crossed the Hudson and then, within an hour, the East River that day?",
        f"count(hudson/* then east/* within 1h) during {INDEPENDENCE_DAY}",
        _BOTH_RIVERS,
    ),
    Journey(
        "How many seconds did the median journey between the two take?",
        f"travel(hudson/* then east/* within 1h) during {INDEPENDENCE_DAY}",
        _BOTH_RIVERS,
    ),
)


def _within(area: str, traffic: Traffic) -> Iterator[tuple[int, int]]:
    """The vehicle and time of each sighting in an area."""
    for name, (vehicles, times) in traffic.items():
        if name.startswith(f"{area}/"):
            yield from zip(vehicles.tolist(), times.tolist(), strict=True)
