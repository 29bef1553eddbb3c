"""A command on a real pseudo-terminal."""

import fcntl
import os
import pty
import re
import select
import subprocess
import termios
from contextlib import suppress

from tests.support.daemon import VENND, until

TAB, ENTER, UP, CTRL_C, CTRL_D, CTRL_R = "\t", "\r", "\x1b[A", "\x03", "\x04", "\x12"
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Screen:
    def __init__(self, *args, env):
        self._ours, theirs = pty.openpty()
        termios.tcsetwinsize(theirs, (40, 120))
        # Nothing here would answer a request for the cursor's position.
        terminal = {"TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}
        self.process = subprocess.Popen(
            [*VENND, *map(str, args)],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            env=os.environ | terminal | env,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(theirs)
        self.raw, self._seen = b"", 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        print(self.text)
        self.process.kill()
        self.process.wait()
        os.close(self._ours)

    @property
    def text(self):
        """All that it has written, without cursor movements and colours."""
        with suppress(OSError):  # it has exited
            while select.select([self._ours], [], [], 0)[0] and (data := os.read(self._ours, 9999)):
                self.raw += data
        return _ESCAPES.sub("", self.raw.decode(errors="replace")).replace("\r", "")

    def type(self, *keys):
        os.write(self._ours, "".join(keys).encode())

    def expect(self, *texts):
        """Waits for each text, after whatever was expected last."""
        for text in texts:
            until(lambda text=text: text in self.text[self._seen :], repr(text))
            self._seen = self.text.index(text, self._seen) + len(text)

    def exit_status(self):
        until(lambda: self.text and self.process.poll() is not None, "the command to exit")
        return self.process.returncode
