"""The `[[webhook]]` sections (docs/webhooks.md)."""

import re
from collections.abc import Sequence

from vennd.config.fields import Fields
from vennd.config.types import Section

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}")


class WebhookConfig(Section, frozen=True):
    """The token itself is not a setting, so printing these cannot leak it."""

    name: str
    token_file: str | None = None
    token_env: str | None = None
    fields: Fields | None = None

    def __post_init__(self) -> None:
        if not _NAME.fullmatch(self.name):
            raise ValueError(
                f"name {self.name!r:.120} must be up to 100 letters, digits, '.', '_' and '-', "
                "and start with a letter or a digit, since it goes in the path /ingest/NAME"
            )
        if (self.token_file is None) == (self.token_env is None):
            raise ValueError("a webhook needs a token: set one of token_file and token_env")

    @property
    def path(self) -> str:
        return f"/ingest/{self.name}"


def check_webhooks(sections: Sequence[WebhookConfig], http: str) -> None:
    """Raises ValueError if sections that are each valid cannot be served on `http`."""
    if sections and http == "off":
        raise ValueError("a [[webhook]] needs HTTP: set http to an address like '127.0.0.1:9477'")
    names = [section.name for section in sections]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two [[webhook]] sections are named {name!r}: give each its own name")
