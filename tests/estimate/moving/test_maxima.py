"""The moving maxima, against a list of the blocks that are in the queue."""

import numpy as np
import pytest

from vennd.estimate.moving.maxima import Keyed, MovingMaxima


def greatest(blocks):
    found = {}
    for hashes, columns in blocks:
        for key, *values in zip(hashes.tolist(), *columns, strict=True):
            found[key] = np.maximum(found.get(key, 0), values).tolist()
    return found


@pytest.mark.parametrize("only_grows", [False, True])
def test_each_key_has_its_greatest_values_as_blocks_come_and_go(only_grows):
    draw, blocks = np.random.default_rng(1), []
    keys = np.sort(draw.integers(2**63, size=900, dtype=np.uint64))
    maxima = MovingMaxima(only_grows=only_grows, width=2)
    for step in range(300):
        was = greatest(blocks)
        if blocks and not only_grows and draw.random() < (0.3 if step // 50 % 2 else 0.7):
            block, changes = blocks.pop(0), maxima.leave()
        else:
            hashes = np.unique(
                draw.choice(keys[2 * step : 2 * step + 200], draw.choice([0, 3, 60]))
            )
            block = Keyed(hashes, list(1 + draw.random((2, len(hashes)))))
            blocks.append(block)
            changes = maxima.enter(block)
        now = greatest(blocks)
        for side, expected in zip(changes, (was, now), strict=True):
            assert side.tolist() == [expected.get(key, [0])[0] for key in block.hashes.tolist()]
        assert maxima.holds(keys).tolist() == [key in now for key in keys.tolist()]
        some = maxima.among(keys[::3])
        assert greatest([some]) == {key: now[key] for key in keys[::3].tolist() if key in now}
        if step % 7 == 0:
            assert list(greatest([maxima.all()]).items()) == sorted(now.items())
