"""From a plan to answers.

`loading` reads each row's panes, and `expressions` and `conditions` put them together for the
estimators. `measures` asks for each answer, and `results` labels it. `table` and `pairs` do the
same for all the rows of a large table at once.
"""
