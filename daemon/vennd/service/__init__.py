"""The daemon: wiring and lifecycle, the control socket, HTTP and metrics."""
