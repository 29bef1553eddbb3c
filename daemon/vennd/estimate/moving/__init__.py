"""A union of panes that moves forward from row to row, at a cost that follows the panes that
enter and leave it, however many keys it has.

`maxima` keeps each key's probability as blocks of panes come and go. `union` makes expressions of
that, and `shortcuts` answers the commonest questions without going through all the keys. `terms`
and `groups` do the same for a count with a condition, or by attributes. `narrowing` cuts the union
down to the keys of another set that it is measured with.
"""
