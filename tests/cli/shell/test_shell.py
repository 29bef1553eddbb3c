import stat

import pytest
from prompt_toolkit.completion import CompleteEvent
from prompt_toolkit.document import Document

from tests.cli.shell.screen import CTRL_C, CTRL_D, CTRL_R, ENTER, TAB, UP, Screen
from vennd.cli.shell.prompt import QueryCompleter

PROMPT = "vennd>"


def shell(daemon, state):
    screen = Screen("shell", env={"VENND_SOCKET": str(daemon.socket), "XDG_STATE_HOME": str(state)})
    screen.expect(PROMPT)
    return screen


def offered(socket, line):
    """What Tab offers at the ^ in the line, or else at its end."""
    before, _, after = line.partition("^")
    document, completer = Document(before + after, len(before)), QueryCompleter(socket, ["status"])
    return [each.text for each in completer.get_completions(document, CompleteEvent())]


def test_a_conversation_and_its_history(town, tmp_path):
    with shell(town, tmp_path) as screen:
        screen.type("help", ENTER)
        screen.expect("count(north & gate/in)", PROMPT)
        screen.type("count(nroth)", ENTER)
        screen.expect("did you mean 'north'?\n  count(nroth)\n        ^\n", PROMPT)
        screen.type("half a line", CTRL_C)
        screen.expect("half a line", "\n", PROMPT)
        for typed, completed in (("cou", "nt"), ("(no", "rth"), (") b", "y"), (" cl", "ass")):
            screen.type(typed, TAB)
            screen.expect(completed)
        screen.type(ENTER)
        screen.expect("car        2 (exact)", PROMPT)
        screen.type("count(south)", ENTER)
        screen.expect("3 (exact)", PROMPT)
        screen.type("count(odd", TAB)
        screen.expect("owned")
        screen.type(")", ENTER)
        screen.expect("1 (exact)", PROMPT)
        screen.type(CTRL_D)
        assert screen.exit_status() == 0
        assert b"\x1b]" not in screen.raw
    assert stat.S_IMODE((tmp_path / "vennd/shell_history").stat().st_mode) == 0o600

    with shell(town, tmp_path) as screen:
        screen.type(UP)
        screen.expect("count(")
        screen.type(UP, ENTER)
        screen.expect("3 (exact)", PROMPT)
        screen.type(CTRL_R, "by cl", ENTER, ENTER)
        screen.expect("car        2 (exact)", PROMPT)
        screen.type("exit", ENTER)
        assert screen.exit_status() == 0


def test_it_outlives_a_restart_and_needs_no_history_file(daemon, tmp_path):
    daemon.client.ingest({"set": "a", "key": "b"})
    (tmp_path / "vennd").write_text("a file where the folder should be")
    with shell(daemon, tmp_path) as screen:
        assert "warning: history will not be saved" in screen.text
        daemon.stop()
        screen.type("count(a)", ENTER)
        screen.expect("no daemon answers", PROMPT)
        daemon.start()
        screen.type(UP, ENTER)
        screen.expect("1 (exact)")


def test_a_script_gets_answers_alone_and_the_status_of_its_failure(town):
    script = "\ufeffcount(north);\r\n\n# why\ncount(nope)\ncount(south)\nexit\ncount(north)\n"
    done = town.run("shell", input=script)
    assert (done.returncode, done.stdout) == (2, "4 (exact)\n3 (exact)\n")
    assert done.stderr.startswith("error: there is no set named 'nope'")
    done = town.run("shell", input="sets 'Canal *'\nstatus\n")
    assert done.returncode == 0
    assert "Canal Street" in done.stdout and str(town.socket) in done.stdout


def test_a_script_may_be_saved_as_utf_16(town):
    done = town.run("shell", input="count(東京)\r\n".encode("utf-16"), text=False)
    assert (done.returncode, done.stdout) == (0, b"2 (exact)\n")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("s", ["sum", "sightings", "share", "sample", "status"]),
        ("t", ["total", "travel"]),
        ("explain s", ["sum", "sightings", "share", "sample"]),
        ("sets n", ["north"]),
        ("count(c", ["crowd"]),
        ("count(north - s", ["south"]),
        ("share(north given s", ["south"]),
        ("count(north & e", ["each"]),
        ("count(Ca", ['"Canal Street"']),
        ('count("Canal S', ['"Canal Street"']),
        ('count("Canal S^")', ['"Canal Street']),
        ("count(north w", ["where", "within"]),
        ("count(north t", ["then", "true"]),
        ("count(north then s", ["south"]),
        ("count(north then south within 1h then s", ["south"]),
        ("count(r", ["repeated"]),
        ("total(to", ["toll"]),
        ("total(toll, s", ["south"]),
        ("count(north where h", ["hour"]),
        ("count(north where hour(", ["time"]),
        ("count(north) by class, c", ["class", "cidr"]),
        ("count(north) by cidr(key, 24), we", ["weight", "weekday"]),
        ("count(north) by cidr(", ["key"]),
        ("count(north) by cidr(key, ", []),
        ("count(north) during this ", ["week", "month", "year"]),
        ("count(north[last m", ["month"]),
        ("count(north[b", ["before"]),
        ("count(north) during t", ["today", "this"]),
        ("count(by & north, s", ["south"]),
        ("count(north where c", ["class", "cidr"]),
        ("count(north where tilt > 1 and not (c", ["class", "cidr"]),
        ("count(north where class l", ["like"]),
        ("avg(t", ["tilt", "toll"]),
        ("count(north[t", ["today", "this", "trailing"]),
        ("count(north) ", ["during", "by", "every", "top", "using", "unweighted"]),
        ("count(north) DURING 2013 by top, every top 5 ", ["every", "using", "unweighted"]),
        ("count(during & top) by hour(time) ", ["during", "every", "top", "using", "unweighted"]),
        ('count("(") d', ["during"]),
        ("count(north) BY c", ["class", "cidr"]),
        ("count(north) during y", ["yesterday"]),
        ("count(north) using u", ["union"]),
        ("count(north where class = ", ['"car"', '"bus"']),
        ("count(north where class=B", ['"bus"']),
        ('count(north where class != "c', ['"car"']),
        ('count(north where class = "c^")', ['"car']),
        ('count(north where tilt < 0 and not ("class" not in ("car", b', ['"bus"']),
        ("count(south then nor* where tilt >= ", ["-2"]),
        ('count("gate/*"[2013] where toll = 2', ["2.5"]),
        ('count(gate/out where toll = "', []),
        ("count(south where class = ", []),
        ("count(nowhere where class = ", []),
        ("count(north where nothing = ", []),
        ("count(north where key = ", []),
        ("count(north where hour(time) in (", []),
        ('count(north where class = "car" an', ["and"]),
    ],
)
def test_tab_offers_what_can_stand_there(town, line, expected):
    assert offered(town.socket, line) == expected


def test_tab_does_not_hide_sets_beyond_those_it_lists(daemon):
    names = [*(f"cam/a{n}" for n in range(300)), "cam/b"]
    daemon.client.ingest({"set": names, "key": ["k"] * len(names)})
    assert offered(daemon.socket, "count(cam/")[-1] == "cam/"
    daemon.stop()
    assert offered(daemon.socket, "count(cam/") == []
