"""Prints the CPU seconds that decoding a file's lines takes. It also runs against the release."""

import json
import sys
import time
from pathlib import Path

import msgspec

from vennd.config import Fields, parse
from vennd.events import Decoder
from vennd.service import memory


def main(path, run, fields):
    records, run = Path(path).read_bytes().split(b"\n"), int(run)
    decoder = Decoder(parse({}), fields=msgspec.convert(json.loads(fields), Fields))
    memory.configure()  # as the daemon does
    decoder.decode(records[:run], time.time())
    began, accepted = time.process_time(), 0
    for at in range(0, len(records), run):
        accepted += decoder.decode(records[at : at + run], time.time()).accepted
    assert accepted == len(records)
    print(time.process_time() - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
