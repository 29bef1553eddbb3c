"""The settings that decide which keys are sampled, and the two rank families.

A key of weight w whose hash is the fraction u of 2^63 has rank u/w (priority ranks) or
-ln(1-u)/w (exponential ranks); Cohen and Kaplan, section 2. Keys are ordered by rank, then
by hash, because a float rank holds only 53 of the hash's 63 bits.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vennd.errors import ConfigError, MismatchError
from vennd.sketch.key_forms import KeyForm
from vennd.sketch.pseudonyms import KeySecret
from vennd.sketch.registers import FEWEST_BITS, MOST_BITS

Ranks = Literal["priority", "exponential"]
KeyType = Literal["text", "integer"]

# Within these, no rank overflows or vanishes and no variance overflows.
MIN_WEIGHT = 1e-100
MAX_WEIGHT = 1e100

MOST_KEYS = 2**24
MOST_SIGHTINGS = 2**16

_LAST_FRACTION = 1.0 - 2.0**-53


def fractions(hashes: NDArray[np.uint64]) -> NDArray[np.float64]:
    """Each hash as its fraction u of 2^63, in [0, 1)."""
    u = hashes.view(np.int64).astype(np.float64)
    u *= 2.0**-63
    np.minimum(u, _LAST_FRACTION, out=u)
    return u


class Threshold(NamedTuple):
    """The first key left out of a sketch. Tuple order is sampling order.

    Only the hash and weight are stored, so that stored bytes do not depend on how a
    processor rounds a logarithm. A fixed threshold belongs to no key: its weight is infinite.
    """

    rank: float
    hash: int
    negated_weight: float

    @classmethod
    def fixed(cls, rank: float) -> "Threshold":
        return cls(rank, 0, -math.inf)


EXACT = Threshold.fixed(math.inf)


@dataclass(frozen=True, slots=True)
class Sampling:
    """How sets are sampled. Sketches combine when `ranks`, `seed` and the `key_` settings agree.

    With a `threshold`, only keys that rank below it are kept: a Poisson sample, for as long
    as there are at most `k` of them. `sightings` caps those of one key in one pane.
    """

    k: int = 4096
    ranks: Ranks = "priority"
    seed: int = 9001
    key_type: KeyType = "text"
    keep_keys: bool = True
    threshold: float | None = None
    sightings: int = 32
    registers: bool = True
    key_form: KeyForm = "text"
    key_secret: KeySecret | None = None

    def __post_init__(self) -> None:
        if not 2 <= self.k <= MOST_KEYS:
            raise ConfigError(f"k must be from 2 to {MOST_KEYS}, not {self.k}")
        if not 0 <= self.sightings <= MOST_SIGHTINGS:
            raise ConfigError(f"sightings must be from 0 to {MOST_SIGHTINGS}, not {self.sightings}")
        if not 0 <= self.seed < 2**32:
            raise ConfigError(f"seed must be from 0 to {2**32 - 1}, not {self.seed}")
        if self.ranks not in ("priority", "exponential"):
            raise ConfigError(f"ranks must be 'priority' or 'exponential', not {self.ranks!r}")
        if self.key_type not in ("text", "integer"):
            raise ConfigError(f"key_type must be 'text' or 'integer', not {self.key_type!r}")
        if self.key_form not in get_args(KeyForm):
            raise ConfigError(f"key_form must be one of {get_args(KeyForm)}, not {self.key_form!r}")
        if self.key_form != "text" and self.key_type != "text":
            raise ConfigError(f"key_form = {self.key_form!r} gives text keys: leave out key_type")
        if self.threshold is not None and not 0 < self.threshold < math.inf:
            raise ConfigError(f"threshold must be a number above 0, not {self.threshold}")

    @property
    def hash_seed(self) -> int:
        """The seed that keys are hashed with.

        A secret changes it, since the seed is all that a Theta sketch records of how it was made.
        A sketch of raw keys, or of another secret's pseudonyms, is then refused.
        """
        return self.seed ^ int(self.key_secret.check[:8], 16) if self.key_secret else self.seed

    @property
    def first_threshold(self) -> Threshold:
        """The threshold of a sketch that has seen at most k keys."""
        return EXACT if self.threshold is None else Threshold.fixed(float(self.threshold))

    @property
    def register_bits(self) -> int:
        """There are 2 to this power registers, which is the power of two nearest to 8k."""
        return min(max((2 * (8 * self.k) ** 2).bit_length() - 1 >> 1, FEWEST_BITS), MOST_BITS)

    def rank(self, hashes: NDArray[np.uint64], weights: ArrayLike) -> NDArray[np.float64]:
        u = fractions(hashes)
        if self.ranks == "exponential":
            np.negative(np.log1p(np.negative(u, out=u), out=u), out=u)
        return np.divide(u, weights, out=u)

    def chance(self, weights: ArrayLike, threshold: ArrayLike) -> NDArray[np.float64]:
        """F(w, t): the chance that a key of weight w ranks below t."""
        scaled: NDArray[np.float64] = np.multiply(weights, threshold, dtype=np.float64)
        return np.minimum(scaled, 1.0) if self.ranks == "priority" else -np.expm1(-scaled)

    def rank_at(self, chances: ArrayLike, weights: ArrayLike) -> NDArray[np.float64]:
        """The inverse of `chance`: the threshold that gives keys of these weights this chance."""
        u: NDArray[np.float64] = np.asarray(chances, np.float64)
        below_1 = np.minimum(u, _LAST_FRACTION)
        ranks = below_1 if self.ranks == "priority" else -np.log1p(-below_1)
        return np.divide(np.where(u < 1, ranks, np.inf), weights, dtype=np.float64)

    def threshold_at(self, key_hash: int, weight: float) -> Threshold:
        if self.ranks == "priority":  # as `rank` gives, without the cost of an array
            rank = min(key_hash * 2.0**-63, _LAST_FRACTION) / weight
        else:
            rank = float(self.rank(np.array([key_hash], np.uint64), weight)[0])
        return Threshold(rank, key_hash, -weight)

    def require_coordinated(self, other: "Sampling") -> None:
        for name in ("seed", "ranks", "key_type", "key_form", "key_secret"):
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours != theirs:
                raise MismatchError(
                    f"sketches with {name} = {ours!r} and {name} = {theirs!r} cannot be "
                    f"combined: make them all with the same {name}"
                )
