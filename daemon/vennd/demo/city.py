"""Simulated New York traffic, past cameras that read licence plates.

Each vehicle has a home, a usual destination, and a habit of driving more or less, so that days
and places overlap as they would in a city. A trip is seen in each Manhattan district that it
starts in, ends in or crosses, and on the bridge or tunnel of each river that it crosses.
It reaches them one after another, more slowly in the rush hours.
"""

from collections.abc import Iterator
from datetime import date, datetime, time
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]  # in milliseconds since 1970

TIMEZONE = "America/New_York"
ZONE = ZoneInfo(TIMEZONE)
MINUTE = 60_000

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

# Each hour's share of a day's arrivals. None is before 03:00, and a trip has at most four legs of
# _LONGEST_LEG minutes, so each trip lies within one day.
_HOURS = np.array([0, 0, 0, 1, 1, 2, 5, 9, 10, 7, 5, 5, 5, 5, 5, 6, 8, 10, 9, 6, 4, 3, 2, 1])
_FREE_LEG, _LONGEST_LEG = 5, 40  # minutes


class Sightings(NamedTuple):
    vehicles: NDArray[np.intp]
    times: Times

    def only(self, chosen: NDArray[np.bool_]) -> "Sightings":
        return Sightings(self.vehicles[chosen], self.times[chosen])


Traffic = dict[str, Sightings]  # by set


def milliseconds(day: date, hour: int = 0) -> int:
    """When an hour starts on the city's clock."""
    return int(datetime.combine(day, time(hour), ZONE).timestamp()) * 1000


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

    def arrivals(self, day: date, trips: int) -> Times:
        """The times at which a day's trips end."""
        hours = self._random.choice(24, trips, p=_HOURS / _HOURS.sum())
        starts = np.array([milliseconds(day, hour) for hour in range(24)])
        times: Times = starts[hours] + self._random.integers(60 * MINUTE, size=trips)
        return times

    def drive(self, arrivals: Times) -> Traffic:
        """Simulate trips that end at these times, and return what each camera saw."""
        trips = len(arrivals)
        who = np.searchsorted(self._activity[:-1], self._random.random(trips))
        habitual = self._random.random(trips) < _KEEPS_HABIT
        start = self._home[who]
        end = np.where(habitual, self._usual[who], self._pick(_PLACES, trips))
        hudson = (start == _WEST_BANK) != (end == _WEST_BANK)
        east = (start == _EAST_BANK) != (end == _EAST_BANK)
        through = hudson & east
        crossed = np.where(through, self._pick(_DISTRICTS, trips), -1)
        # Work back from the arrival. Only a trip through Manhattan has two rivers to cross.
        legs = self._legs(arrivals)
        last_river = arrivals - legs[3]
        midway = last_river - legs[2] * through
        first_river = midway - legs[1] * through
        departures = first_river - legs[0]
        traffic: Traffic = {}
        for index, district in enumerate(_DISTRICTS):
            place = list(_PLACES).index(district)
            stages = [start == place, end == place, crossed == index]
            times = np.select(stages, [departures, arrivals, midway])
            traffic[f"manhattan/{district}"] = Sightings(who, times).only(np.any(stages, axis=0))
        at_hudson = np.where(start == _WEST_BANK, first_river, last_river)
        at_east = np.where(start == _EAST_BANK, first_river, last_river)
        traffic |= self._spread("tribeca", _TRIBECA, traffic["manhattan/tribeca"])
        traffic |= self._spread("hudson", _HUDSON, Sightings(who, at_hudson).only(hudson))
        return traffic | self._spread("east", _EAST, Sightings(who, at_east).only(east))

    def messages(self, traffic: Traffic) -> Iterator[dict[str, Any]]:
        """The sightings as a camera would send them: one message of columns for each set."""
        for name, (who, times) in traffic.items():
            if len(who):
                yield {
                    "set": name,
                    "time": times,
                    "key": self._plates[who],
                    "weight": self._tonnes[who],
                    "attrs": {attribute: values[who] for attribute, values in self._attrs.items()},
                }

    def _legs(self, arrivals: Times) -> Times:
        """How long each of the four legs of each trip takes, which is longer in a busier hour."""
        starts, which = np.unique(arrivals // (60 * MINUTE) * 3600, return_inverse=True)
        hours = np.array([datetime.fromtimestamp(at, ZONE).hour for at in starts.tolist()], int)
        usual = _FREE_LEG + _HOURS[hours[which]]
        minutes = usual * self._random.lognormal(0, 0.3, (4, len(arrivals)))
        legs: Times = (np.minimum(minutes, _LONGEST_LEG) * MINUTE).astype(np.int64)
        return legs

    def _pick(self, shares: dict[str, int], count: int) -> NDArray[np.intp]:
        chances = np.array(list(shares.values()))
        return self._random.choice(len(shares), count, p=chances / chances.sum())

    def _spread(self, area: str, cameras: dict[str, int], seen: Sightings) -> Traffic:
        """Share an area's sightings among its cameras at random."""
        chosen = self._pick(cameras, len(seen.times))
        return {
            f"{area}/{camera}": seen.only(chosen == index) for index, camera in enumerate(cameras)
        }


def _plates(numbers: NDArray[np.int64]) -> list[str]:
    """A distinct plate like ABC1234 for each number."""
    places = np.unravel_index(numbers, (26, 26, 26, 10, 10, 10, 10))
    letters = np.stack(places, axis=1).astype(np.uint8) + np.frombuffer(b"AAA0000", np.uint8)
    plates: list[str] = letters.view("S7").ravel().astype(str).tolist()
    return plates
