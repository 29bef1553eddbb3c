"""The store: every pane, in memory and in one SQLite file.

    events -> admission -> stage -- compaction --> unwritten panes -- checkpoint --> disk/
                             |                           |                            |
                             +---------------------- a view --------------------------+

`admission` applies the limits on sets and attribute names. `staging` discards the events that
cannot enter a sample and keeps the rest. `write_buffer` merges those into their panes and writes
the panes out, together with the `ledger` of Kafka positions, attribute names and gaps. A `view`
lays the three over one another for a query or a `snapshot`. `retention` decides when panes expire.
`erasure` removes single keys. `Store` ties the parts together, and its module states the invariants
and the locking rules.
"""

from vennd.store.disk.schema import explained
from vennd.store.erasure.listing import Erasures
from vennd.store.ledger import Gap, Ledger
from vennd.store.store import Store
from vennd.store.view import StoreView

__all__ = ["Erasures", "Gap", "Ledger", "Store", "StoreView", "explained"]
