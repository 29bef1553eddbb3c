"""Settings, and reading them from TOML."""

from vennd.config.fields import Fields
from vennd.config.limits import Limits
from vennd.config.loading import load, parse
from vennd.config.settings import Config

__all__ = ["Config", "Fields", "Limits", "load", "parse"]
