"""The parts of `vennd demo`, which `vennd.cli.commands.tour` puts together.

`scratch` starts a temporary daemon. `city` simulates traffic and makes events of it. `questions`
has the queries to ask, and works out their exact answers from the same traffic.
"""
