"""The errors that vennd reports to its users. Each message says what to do next."""


class VenndError(Exception):
    """A failure with a stable `code` for programs and a `message` for people."""

    code = "failed"

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        if code is not None:
            self.code = code


class ConfigError(VenndError):
    """A setting or a command line that cannot be used."""

    code = "bad_config"


class QueryError(VenndError):
    """A query that cannot be answered; `position` counts characters from 0."""

    code = "bad_query"

    def __init__(
        self, message: str, *, position: int | None = None, code: str | None = None
    ) -> None:
        super().__init__(message, code=code)
        self.position = position


class FormatError(VenndError):
    """Bytes that are not the sketch, snapshot or delta that they claim to be."""

    code = "bad_format"


class MismatchError(VenndError):
    """Sketches made under settings that do not allow them to be combined."""

    code = "mismatch"


class StoreError(VenndError):
    """The data folder cannot be opened, read or written."""

    code = "store_failed"
