"""The three questions that Cohen and Kaplan's paper asks about vehicles in a city.

Each has its exact answer, from every sighting and by plain set operations.
"""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

from vennd.demo.city import Sightings

ELECTION_DAY, SUNDAY, MONDAY = date(2008, 11, 4), date(2008, 11, 2), date(2008, 11, 3)
INDEPENDENCE_DAY = date(2008, 7, 4)


class Question(NamedTuple):
    """Asks how many vehicles were seen in all of `parts`, each of which is an area on a day."""

    words: str
    query: str
    parts: tuple[tuple[str, date], ...]

    def exact(self, days: Mapping[date, Sightings]) -> int:
        return len(set.intersection(*(_within(area, days[day]) for area, day in self.parts)))


QUESTIONS = (
    Question(
        "How many vehicles drove in Manhattan on election day?",
        f"count(manhattan/*) during {ELECTION_DAY}",
        (("manhattan", ELECTION_DAY),),
    ),
    Question(
        "How many were in Tribeca on both Sunday and Monday of that week?",
        f"count(tribeca/*[{SUNDAY}] & tribeca/*[{MONDAY}])",
        (("tribeca", SUNDAY), ("tribeca", MONDAY)),
    ),
    Question(
        "How many crossed both the Hudson and the East River on Independence Day?",
        f"count(hudson/* & east/*) during {INDEPENDENCE_DAY}",
        (("hudson", INDEPENDENCE_DAY), ("east", INDEPENDENCE_DAY)),
    ),
)


def _within(area: str, seen: Sightings) -> set[int]:
    cameras = (who for name, who in seen.items() if name.startswith(f"{area}/"))
    return {vehicle for who in cameras for vehicle in who.tolist()}
