"""Finds each event's set, key, weight, time and attributes in what was sent (docs/events.md).

A `FieldMap` is `Fields` compiled: it says which paths are read, so that parsers can skip the rest.
A `mapper.Mapper` applies one to parsed messages, and gives tables. It works on `rows`, from which
any path can be read as a column, and takes them through these stages:

1. The `envelopes` supply the paths like `@key` that a message lacks.
2. `items` replaces each row with the items of its list, if `each` is set.
3. The `addresses` that `forms` names get their one spelling.
4. The rows that `only` does not want are dropped, and `missing` values become null (`matching`).
5. `templates` make the sets, and any key or time that has several fields.

`paths` defines what a path reads, and `explain` says what was there when a path found nothing.
"""

from vennd.events.mapping.envelopes import Envelopes
from vennd.events.mapping.fieldmap import MOST_COLUMNS, FieldMap, Table, flatten

__all__ = ["MOST_COLUMNS", "Envelopes", "FieldMap", "Table", "flatten"]
