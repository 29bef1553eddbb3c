"""The sketch of a set, and how sketches merge. No I/O.

A key is normalised (`values`, `nfc`) and hashed (`hashing`), which gives it a rank (`sampling`).
Events travel as columns (`entries`, `keys`). `merge` turns them, and other sketches, into an
immutable `Sketch`: the keys of least rank, their `sightings`, and `registers` over all keys.
`formats` turns sketches into bytes and back.
"""

from vennd.sketch.entries import NO_ENTRIES, Attribute, Entries, repeated
from vennd.sketch.formats.checks import decode_checked
from vennd.sketch.formats.encoding import core_size, decode, decode_core, encode
from vennd.sketch.formats.stacks import Details, Encoded, Stack, decode_stacks
from vennd.sketch.hashing import hash_keys
from vennd.sketch.keys import Keys, is_kept, key_column
from vennd.sketch.merge import merge, merge_groups
from vennd.sketch.sampling import EXACT, MAX_WEIGHT, MIN_WEIGHT, Sampling, Threshold, fractions
from vennd.sketch.sketch import Sketch
from vennd.sketch.values import AttrValue, normal_attribute, normal_key, normal_text

__all__ = [
    "EXACT",
    "MAX_WEIGHT",
    "MIN_WEIGHT",
    "NO_ENTRIES",
    "AttrValue",
    "Attribute",
    "Details",
    "Encoded",
    "Entries",
    "Keys",
    "Sampling",
    "Sketch",
    "Stack",
    "Threshold",
    "core_size",
    "decode",
    "decode_checked",
    "decode_core",
    "decode_stacks",
    "encode",
    "fractions",
    "hash_keys",
    "is_kept",
    "key_column",
    "merge",
    "merge_groups",
    "normal_attribute",
    "normal_key",
    "normal_text",
    "repeated",
]
