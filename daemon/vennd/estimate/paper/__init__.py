"""The estimators of Cohen and Kaplan's sections 7 and 8, which are more than sums over keys.

Both read a sample as keys that arrive in order of rank (`arrival_order`). `mimic` turns those
arrivals into draws with replacement. `ml` chooses the likelihood that fits a measure, and
`likelihood` maximises it.
"""
