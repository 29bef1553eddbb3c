"""`vennd serve` and `vennd check-config`."""

from pathlib import Path
from typing import Any

import click

from vennd.cli.render.terminal import warn
from vennd.text import printable

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.option("--config", "path", type=_FILE, help="A TOML file. These options override it.")
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False),
    help="Where the store is kept.  [default: ~/.local/state/vennd]",
)
@click.option(
    "--socket",
    metavar="PATH",
    help="The control socket.  [default: $VENND_SOCKET, else ~/.local/state/vennd/vennd.sock]",
)
@click.option("--http", metavar="HOST:PORT|off", help="[default: 127.0.0.1:9477]")
@click.option("--log-format", type=click.Choice(["text", "json"]), help="[default: text]")
def serve(path: Path | None, log_format: str | None, **options: str | None) -> None:
    """Run the daemon.

    SIGTERM checkpoints and stops it. SIGHUP reloads the watches and the log level.

    \b
    Examples:
      vennd serve
      vennd serve --config /etc/vennd/vennd.toml --log-format json
    """
    from vennd import config
    from vennd.service import daemon

    overrides: dict[str, Any] = {name: value for name, value in options.items() if value}
    if log_format:
        overrides["log"] = {"format": log_format}
    daemon.serve(lambda: config.load(path, overrides))


@click.command("check-config")
@click.argument("file", type=_FILE, required=False)
@click.option("--config", "path", type=_FILE, help="The same as FILE, as `serve` takes it.")
def check_config(file: Path | None, path: Path | None) -> None:
    """Check a configuration file without starting anything.

    \b
    Example:
      vennd check-config /etc/vennd/vennd.toml
    """
    from vennd import config
    from vennd.service import daemon

    if not (path := file or path):
        raise click.UsageError("name the file to check")
    settings = config.load(path)
    daemon.check(settings)
    warn(settings.warnings())
    click.echo(f"{printable(str(path))}: ok")
