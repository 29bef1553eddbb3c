"""HTTP: metrics, health, queries and the console (docs/console.md), and webhooks.

`server` listens, `access` checks a request's host and token, and `routes` answers it.
`connections` and `uploads` bound what clients can hold. Only `webhooks` changes anything.
`console` has the console's page, and what it asks for. `prometheus` answers Grafana.
"""
