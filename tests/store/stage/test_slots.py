import random

import numpy as np

from tests.support.stores import DAY, NOW, opened
from vennd.grid import Pane
from vennd.sketch import key_column
from vennd.store.stage.slots import NO_SLOT, SlotTable


def test_a_column_finds_what_each_pane_would_as_the_table_and_the_names_grow():
    rng, table, slots = random.Random(1), SlotTable(), {}
    for width in (1, 4, 9, 2, 40, 70, 3):
        names = [f"{'é' * (width // 2)}{number}" for number in range(400)]
        for _ in range(4):
            panes = [Pane(rng.choice(names), rng.randrange(-2, 3) * DAY) for _ in range(1500)]
            column = key_column([pane.name.encode() for pane in panes])
            found = table.find_all(column, np.array([pane.period for pane in panes]))
            assert found.tolist() == [slots.get(pane, NO_SLOT) for pane in panes]
            for pane in panes[:100]:
                if pane not in slots:
                    slots[pane] = table.add(pane)


def test_batches_of_many_sets_give_the_digest_of_batches_of_few(tmp_path):
    rng = random.Random(2)
    events = [
        {
            "set": f"{' ' * rng.randrange(2)}cam/{rng.randrange(600)}",
            "key": rng.randrange(50),
            "time": NOW - DAY * rng.randrange(2) * (number > 8000),
        }
        for number in range(16_000)
    ]
    digests = []
    for size in (100, 2000):
        with opened(tmp_path / str(size), sketch={"k": 4}) as store:
            for at in range(0, len(events), size):
                store.feed(events[at : at + size])
                if at % 4000 == 0:
                    store.compact()
            assert store.set_count == 600
            digests.append(store.digest())
    assert digests[0] == digests[1]
