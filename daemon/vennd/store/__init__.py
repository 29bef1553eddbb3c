"""The store: every pane, in memory and in one SQLite file.

    events -> admission -> stage -- compaction --> unwritten panes -- checkpoint --> disk/
                             |                           |                            |
                             +---------------------- a view --------------------------+

`admission` applies the limits on sets and attribute names. `stage` discards the events that cannot
change a pane and keeps the rest. `write_buffer` merges those into their panes or appends them to
the journal, as `merging` decides, and commits them with the `ledger` of Kafka positions, attribute
names and gaps. A `view` lays the three over one another for a query or a `snapshot`. `retention`
decides when panes expire. `erasure` removes single keys. `Store` ties the parts together, and its
module states the invariants and the locking rules.
"""

from vennd.store.disk.schema import explained
from vennd.store.erasure.listing import Erasures
from vennd.store.ledger import Gap, Ledger
from vennd.store.store import Store
from vennd.store.view import StoreView

__all__ = ["Erasures", "Gap", "Ledger", "Store", "StoreView", "explained"]
