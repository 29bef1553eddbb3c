"""`vennd serve` and `vennd check-config`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vennd.cli.render.terminal import counted, warn
from vennd.client import Client
from vennd.client.starting import announced
from vennd.errors import ConfigError, VenndError
from vennd.paths import default_socket
from vennd.text import printable

if TYPE_CHECKING:
    from vennd.config import Config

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
@click.option(
    "--timezone",
    metavar="NAME",
    help="Where days start, like Europe/Paris. Fixed once the store exists.  [default: UTC]",
)
@click.option(
    "--pane",
    metavar="SPAN",
    help="The period of each sample, like 1h. Fixed once the store exists.  [default: 1d]",
)
@click.option("--log-format", type=click.Choice(["text", "json"]), help="[default: text]")
def serve(
    path: Path | None,
    timezone: str | None,
    pane: str | None,
    log_format: str | None,
    **options: str | None,
) -> None:
    """Run the daemon.

    SIGTERM checkpoints and stops it. SIGHUP reloads the watches and the log level.

    \b
    Examples:
      vennd serve
      vennd serve --timezone America/New_York --pane 1h
      vennd serve --config /etc/vennd/vennd.toml --log-format json
    """
    from vennd import config

    overrides: dict[str, Any] = {name: value for name, value in options.items() if value}
    if log_format:
        overrides["log"] = {"format": log_format}
    for name, value in {"timezone": timezone, "pane": pane}.items():
        if value is not None:
            try:  # alone, so that a mistake is not blamed on the file
                config.parse({"time": {name: value}})
            except ConfigError as error:
                raise ConfigError(f"--{name}: {error.message.partition(': ')[2]}") from None
            overrides.setdefault("time", {})[name] = value
    loaded = [config.load(path, overrides)]
    socket = loaded[0].socket or default_socket()
    with announced(socket):
        _refuse_beside_demo(socket)
        from vennd.service import daemon

        # The file may be a pipe, so it is read again only to reload.
        daemon.serve(lambda: loaded.pop() if loaded else config.load(path, overrides))


def _refuse_beside_demo(socket: str | Path) -> None:
    """Otherwise the error would be of a port in use, and come after a store had been created."""
    from vennd.demo.scratch import is_scratch

    try:
        with Client(socket, timeout=2, wait=0) as client:
            status = client.status()
    except VenndError:
        return
    if is_scratch(status):
        raise VenndError(
            f"the demo is running at {status['socket']}: stop it with Ctrl-C, "
            "or choose another --socket and --http",
            code="in_use",
        )


@click.command("check-config")
@click.argument("file", type=_FILE, required=False)
@click.option("--config", "path", type=_FILE, help="The same as FILE, as `serve` takes it.")
@click.option(
    "--sample", is_flag=True, help="Also show what the latest messages of each source give."
)
def check_config(file: Path | None, path: Path | None, sample: bool) -> None:
    """Check a configuration file without starting anything.

    With --sample, it reads each source's latest messages and shows how they are understood. That
    stores and commits nothing, so it is safe beside a running daemon.

    \b
    Examples:
      vennd check-config /etc/vennd/vennd.toml
      vennd check-config /etc/vennd/vennd.toml --sample
    """
    from vennd import config
    from vennd.service import daemon

    if not (path := file or path):
        raise click.UsageError("name the file to check")
    settings = config.load(path)
    daemon.check(settings)
    warn(settings.warnings())
    if sample:
        _sample(settings)
    click.echo(f"{printable(str(path))}: ok")


def _sample(settings: "Config") -> None:
    from vennd.cli.render.sample import show
    from vennd.service.sample import samples

    # Libraries log the same failures that are reported here, with tracebacks.
    logging.getLogger().addHandler(logging.NullHandler())
    outcomes = [show(sample, settings.grid) for sample in samples(settings)]
    if not outcomes:
        warn(["there is no source to sample; to try a file, use `vennd ingest --dry-run`"])
    if failed := outcomes.count(False):
        raise VenndError(f"the settings are valid, but {counted(failed, 'source')} gave no events")
