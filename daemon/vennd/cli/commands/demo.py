"""`vennd demo`. The work is in tour.py, which is slow to import and so is imported last."""

import signal

import click

from vennd.cli.render.terminal import note, say


@click.command()
def demo() -> None:
    """Try vennd on simulated city traffic.

    It starts a daemon in a temporary folder, shows five estimates beside the exact answers,
    and keeps traffic flowing for your own queries until Ctrl-C. It leaves nothing behind.

    \b
    Example:
      vennd demo
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        say("Starting a daemon on simulated New York traffic. None of this data is real.")
        from vennd.cli.commands import tour

        tour.run()
    except KeyboardInterrupt:
        note("")
        note("The demo has stopped, and its data is deleted.")
