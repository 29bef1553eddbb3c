"""From a syntax tree to rows of expressions over panes."""
