"""A daemon's clocks, moved from outside with libfaketime."""

from pathlib import Path

import pytest


class FakeClock:
    """Give `env` to the daemon. With `monotonic`, a move is time passing, not a wrong clock."""

    def __init__(self, folder, *, monotonic=False):
        libraries = sorted(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        if not libraries:
            pytest.skip("libfaketime is not installed")
        self._file = folder / "clock"
        self.env = {
            "LD_PRELOAD": str(libraries[0]),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": str(int(not monotonic)),
            "NO_FAKE_STAT": "1",
        }
        self.set(0)

    def set(self, offset):
        """Puts the clock this many seconds ahead of the true time."""
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{offset:+}\n")
        draft.rename(self._file)
