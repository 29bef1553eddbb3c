"""The options that several commands share."""

import click

socket_option = click.option(
    "--socket",
    metavar="PATH",
    type=click.Path(readable=False),
    help="The daemon's control socket.  [default: $VENND_SOCKET, else that of `vennd serve`]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the socket's result.")
