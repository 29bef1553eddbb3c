"""`vennd shell`.

`session` reads lines, and runs each as a query or a shell command. At a terminal the lines come
from `prompt`, which adds history and completion. `help` writes examples from what the daemon holds.
"""
