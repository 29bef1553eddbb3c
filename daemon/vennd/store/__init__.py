"""Panes, retention, checkpoints and snapshots."""

from vennd.store.ledger import Gap, Ledger
from vennd.store.store import Store
from vennd.store.view import StoreView

__all__ = ["Gap", "Ledger", "Store", "StoreView"]
