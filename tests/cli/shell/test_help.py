"""Every example that `help` prints is run on the daemon that it was written for."""

import re

from vennd.cli.shell.help import help_lines
from vennd.config import Limits
from vennd.query.syntax.parser import parse

TIMES = ["2024-03-30T23:50", "2024-03-31T08:00", "2024-03-31T08:20"]


def examples(daemon):
    """The answer to each example that is offered as runnable, and the text of the others."""
    own, *rest = re.split(r"\n(?:These need|Nothing is) .*", "\n".join(help_lines(daemon.client)))
    runnable, others = (re.findall(r"(?m)^  (.*?)(?:  |$)", text) for text in (own, "".join(rest)))
    for example in others:
        parse(example, Limits())
    assert len(runnable) + len(others) > 25
    return {example: daemon.client.query(example) for example in runnable}, " ".join(others)


def test_help_follows_what_is_stored(new_daemon):
    daemon = new_daemon('[time]\ntimezone = "Europe/Paris"\npane = "1h"')
    answers, others = examples(daemon)
    assert not answers and "count(SET1 & SET2)" in others

    daemon.client.ingest({"set": ["only", "\x1b[2J"], "key": ["a", "b"]})
    answers, others = examples(daemon)
    assert answers["count(only)"]["estimate"] == 1
    assert "travel(" in others and "NUMBER" in others and "ATTRIBUTE" in others

    first, second = 'Quai "5"/in*', 'Quai "5"/out'
    attrs = {"a gap": None, "key": 'say "{hi}" \\ ?', "weight": -1e-07}
    daemon.client.ingest({"set": first, "key": ["a", "a", "b"], "time": TIMES, "attrs": attrs})
    daemon.client.ingest({"set": "Aside", "key": "z", "time": TIMES[1]})
    daemon.client.ingest({"set": second, "key": "a", "time": TIMES[2]})
    answers, others = examples(daemon)
    assert not others
    estimates = {example: answer.get("estimate") for example, answer in answers.items()}
    assert [value for example, value in estimates.items() if " where " in example] == [2, 2]
    assert [value for example, value in estimates.items() if "travel(" in example] == [20 * 60]


def test_help_offers_no_example_that_panes_without_times_would_refuse(town):
    answers, others = examples(town)
    assert answers['count(north where class = "car")']["estimate"] == 2
    assert "travel(" in others and "hour(time)" in others
