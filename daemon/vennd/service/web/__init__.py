"""Read-only HTTP: metrics, health, queries and the console (docs/console.md).

`server` listens, `access` checks a request's host and token, and `routes` answers it. The console
is the static page in `console/`, which gets its list of sets and its status from `overview`.
"""
