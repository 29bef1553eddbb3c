"""Simulated New York traffic, past cameras that read licence plates.

Each vehicle has a home, a usual destination, and a habit of driving more or less, so that days
and places overlap as they would in a city. A trip is seen in each Manhattan district that it
starts in, ends in or crosses, and on the bridge or tunnel of each river that it crosses.
"""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vehicles = NDArray[np.intp]
Sightings = dict[str, Vehicles]  # by set

TIMEZONE = "America/New_York"

# Each mapping gives a name's share of the traffic.
_DISTRICTS = {"midtown": 5, "harlem": 2, "chelsea": 2, "tribeca": 3, "financial": 2}
_PLACES = {"new-jersey": 9, "long-island": 13} | _DISTRICTS
_HUDSON = {"george-washington": 5, "lincoln": 3, "holland": 2}
_EAST = {"queensboro": 4, "brooklyn": 3, "williamsburg": 3}
_TRIBECA = {"canal-st": 3, "west-st": 2, "church-st": 1}
_CLASSES = {"car": 70, "taxi": 10, "van": 11, "truck": 7, "bus": 2}

_WEST_BANK, _EAST_BANK = 0, 1  # the indexes of New Jersey and Long Island in _PLACES
_TONNES = np.array([1.5, 1.7, 2.6, 6.0, 9.0])  # typical of each class
_KEEPS_HABIT = 0.7


class City:
    def __init__(self, vehicles: int, seed: int) -> None:
        random = self._random = np.random.default_rng(seed)
        self._home, self._usual = self._pick(_PLACES, vehicles), self._pick(_PLACES, vehicles)
        activity = random.gamma(1.0, size=vehicles)
        self._activity = np.cumsum(activity) / activity.sum()
        kind = self._pick(_CLASSES, vehicles)
        self._plates = np.array(_plates(random.choice(26**3 * 10**4, vehicles, replace=False)))
        self._tonnes = (_TONNES[kind] * random.uniform(0.8, 1.2, vehicles)).round(1)
        classes = np.array(list(_CLASSES))[kind]
        self._attrs = {
            "class": classes,
            "axles": np.where(classes == "truck", random.integers(2, 6, vehicles), 2),
            "state": np.where(self._home == _WEST_BANK, "NJ", "NY"),
        }

    def drive(self, trips: int) -> Sightings:
        """Simulate some trips, and return the vehicles that each camera saw."""
        who = np.searchsorted(self._activity[:-1], self._random.random(trips))
        habitual = self._random.random(trips) < _KEEPS_HABIT
        start = self._home[who]
        end = np.where(habitual, self._usual[who], self._pick(_PLACES, trips))
        hudson = (start == _WEST_BANK) != (end == _WEST_BANK)
        east = (start == _EAST_BANK) != (end == _EAST_BANK)
        crossed = np.where(hudson & east, self._pick(_DISTRICTS, trips), -1)
        seen: Sightings = {}
        for index, district in enumerate(_DISTRICTS):
            place = list(_PLACES).index(district)
            there = (start == place) | (end == place) | (crossed == index)
            seen[f"manhattan/{district}"] = who[there]
        seen |= self._spread("tribeca", _TRIBECA, seen["manhattan/tribeca"])
        seen |= self._spread("hudson", _HUDSON, who[hudson])
        return seen | self._spread("east", _EAST, who[east])

    def messages(self, seen: Sightings, time: datetime) -> Iterator[dict[str, Any]]:
        """The sightings as a camera would send them: one message of columns for each set."""
        for name, who in seen.items():
            if len(who):
                yield {
                    "set": name,
                    "time": time,
                    "key": self._plates[who],
                    "weight": self._tonnes[who],
                    "attrs": {attribute: values[who] for attribute, values in self._attrs.items()},
                }

    def _pick(self, shares: dict[str, int], count: int) -> NDArray[np.intp]:
        chances = np.array(list(shares.values()))
        return self._random.choice(len(shares), count, p=chances / chances.sum())

    def _spread(self, area: str, cameras: dict[str, int], who: Vehicles) -> Sightings:
        """Share an area's sightings among its cameras at random."""
        chosen = self._pick(cameras, len(who))
        return {f"{area}/{camera}": who[chosen == index] for index, camera in enumerate(cameras)}


def _plates(numbers: NDArray[np.int64]) -> list[str]:
    """A distinct plate like ABC1234 for each number."""
    places = np.unravel_index(numbers, (26, 26, 26, 10, 10, 10, 10))
    letters = np.stack(places, axis=1).astype(np.uint8) + np.frombuffer(b"AAA0000", np.uint8)
    plates: list[str] = letters.view("S7").ravel().astype(str).tolist()
    return plates
