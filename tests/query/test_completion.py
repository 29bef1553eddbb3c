"""Values on a long history. What each position offers is tested through the shell's Tab."""

from datetime import UTC, datetime, timedelta

import pytest

from vennd.query.completion import complete


@pytest.mark.parametrize(("pane", "hours"), [("1d", 24), ("1h", 1)])
def test_values_come_from_the_latest_panes_and_can_be_asked_for(new_daemon, pane, hours):
    client = new_daemon(f'[time]\ntimezone = "Europe/Paris"\npane = "{pane}"').client
    end = datetime(2024, 3, 31, 12, tzinfo=UTC)  # just after a change of clocks
    times = [end - timedelta(hours=hours * ago) for ago in range(300)]
    values = ['5" \\ *', "5 disks", 5, 5.5, True, *["recent"] * 100, *["ancient"] * 195]
    client.ingest({"set": "a", "key": list(range(300)), "time": times, "attrs": {"v": values}})

    offered = [each.text for each in complete("count(a where v = ", client).candidates]
    assert offered[0] == '"recent"' and len(offered) == 6
    counts = [client.query(f"count(a where v = {text})")["estimate"] for text in offered]
    assert counts == [100, 1, 1, 1, 1, 1]
