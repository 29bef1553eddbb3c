"""How an expression is evaluated: from which samples, and for what use of its keys."""

from collections.abc import Callable, Collection
from enum import IntEnum, auto
from typing import NamedTuple, TypeAlias

from vennd.sketch import Sampling

Check: TypeAlias = Callable[[], object]


class Mode(IntEnum):
    """Which samples show that a key is in a pane, and which that it is not.

    Absence from a weighted sample is evidence only if the key would weigh as much in that pane
    as where it was seen. Absence from a plain sample always is.
    """

    PAPER = auto()  # the weighted sample alone, as Cohen and Kaplan have it
    WEIGHTS = auto()  # present in either sample; absent from the weighted one
    COUNTS = auto()  # present in either sample; absent from the plain one
    PROOF = auto()  # as COUNTS, and nothing is assumed of the sightings that were not kept

    @property
    def plain(self) -> bool:
        """Whether levels are probabilities, as if every key weighed 1 under priority ranks."""
        return self >= Mode.COUNTS


class Needs(NamedTuple):
    """What will be asked of the keys, so that nothing else has to be gathered or held."""

    attrs: Collection[str] = ()
    keys: bool = False
    every_attribute: bool = False  # as telling which sighting is the greatest takes
    weight_tested: bool = False
    listing: bool = False  # each attribute's value is wanted, whichever sighting has it
    times: bool = False
    each_sighting: bool = False  # sightings are counted or ordered, so none can stand for another

    @property
    def details(self) -> bool:
        """Whether a sketch's core will not do."""
        return bool(self.attrs or self.keys or self.times or self.each_sighting)


ALL_FIELDS = Needs(keys=True, every_attribute=True, weight_tested=True, listing=True)


class Evaluation(NamedTuple):
    """`check` is called between steps, and cancels the evaluation by raising."""

    sampling: Sampling
    mode: Mode
    needs: Needs
    check: Check
