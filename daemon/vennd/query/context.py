"""What every stage of answering one query needs."""

from collections.abc import Callable

from vennd.config import Limits
from vennd.query.plan.catalogue import Catalogue
from vennd.query.plan.windows import Calendar, TimeRange
from vennd.query.syntax.ast import Query
from vennd.query.view import View

_MOST_WARNINGS = 50


class Context:
    def __init__(
        self,
        query: Query,
        view: View,
        now: float,
        limits: Limits,
        check: Callable[[], None],
        journeys: TimeRange | None = None,
    ) -> None:
        self.query, self.view, self.limits, self.check = query, view, limits, check
        self.journeys = journeys
        self._warnings: dict[str, None] = {}
        self.catalogue = Catalogue(view, check)
        # Not self.warn: a cycle would keep the view, and its panes, until a garbage collection.
        self.calendar = Calendar(view.grid, now, self._warnings.setdefault)

    def warn(self, text: str) -> None:
        self._warnings[text] = None

    def warnings(self) -> list[str]:
        """Those about the whole query, each once, with the view's first."""
        texts = list(dict.fromkeys([*self.catalogue.caveats(), *self._warnings]))
        if len(texts) > _MOST_WARNINGS:
            texts[_MOST_WARNINGS:] = [f"{len(texts) - _MOST_WARNINGS} more warnings are left out"]
        return texts
