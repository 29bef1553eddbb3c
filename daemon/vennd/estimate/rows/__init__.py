"""One measure for many rows at once, where each row has an exact set of its own.

In `jaccard(A, each(p/*))` the rows share A. A key outside a row's own set counts as it would if
that set were empty. So every sum that an answer needs is

    the sum with an empty set  -  what the row's keys added to that  +  what they add now

The first term is the same for all rows, and the others take only the row's own keys. The work
therefore follows the keys read, and not the rows times the size of A.

`own` lists each row's keys, `sums` takes such sums, `table` turns them into answers, and `controls`
calibrates those. The answers are the general path's. A row for which that is not certain, such as
one whose weights disagree with those of a sampled set, is *irregular*, and is left to that path.
"""

from vennd.estimate.rows.own import OwnKeys, OwnPanes
from vennd.estimate.rows.table import RowTable

__all__ = ["OwnKeys", "OwnPanes", "RowTable"]
