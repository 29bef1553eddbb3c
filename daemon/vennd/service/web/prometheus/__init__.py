"""The part of Prometheus's HTTP API that Grafana uses, taking vennd's queries (docs/grafana.md).

`api` has the endpoints, and `form` reads their parameters. For a range query, `steps` chooses the
spans of time and `chart` asks the engine for a row in each. `series` writes rows as Prometheus's
series, and `listing` has the sets that completion and dashboard variables offer.
"""
