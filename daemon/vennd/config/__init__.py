"""The daemon's settings (docs/configuration.md).

`loading` reads a TOML file, applies the command line's overrides, and has msgspec convert the
result to a frozen `Config`. Each TOML table is a `Section` class that validates itself. They are
in `settings`, except for `limits`, `kafka`, and the `fields` of a source.
"""

from vennd.config.fields import Fields
from vennd.config.limits import Limits
from vennd.config.loading import load, parse
from vennd.config.settings import Config

__all__ = ["Config", "Fields", "Limits", "load", "parse"]
