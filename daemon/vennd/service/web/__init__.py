"""HTTP: metrics, health, queries and the console (docs/console.md), and webhooks.

`server` listens, `access` checks a request's host and token, and `routes` answers it.
`connections` and `uploads` bound what clients can hold. Only `webhooks` changes anything. The
console is the static page in `console/`, which gets its sets and its status from `overview`.
"""
