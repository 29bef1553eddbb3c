"""The demo from start to end: five questions, what to try next, and then live traffic."""

import os
import shlex
import shutil
import sys
import time
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np

from vennd.cli.render import answers, figures
from vennd.cli.render.terminal import say, table, warn
from vennd.client.blocking import Client, pipeline
from vennd.client.calls import Result
from vennd.demo.city import ZONE, City, Times, Traffic
from vennd.demo.questions import QUESTIONS, Question
from vennd.demo.scratch import scratch_daemon
from vennd.paths import default_data_dir

_DAEMON = (sys.executable, "-P", "-m", "vennd.cli.commands.demo_daemon")
_SEED = 2008
_VEHICLES = 300_000
_TRIPS_A_DAY = 120_000
_TRIPS_A_SECOND = 100
_RECENT_DAYS = 3
_SUGGESTIONS = (
    "count(hudson/* & east/*) during last 24h",
    "count(hudson/* - east/*) during yesterday by class",
    'weight(east/* where class = "truck" and axles >= 3) during last 3d every 1d',
    "count(each(hudson/*) & each(east/*)) during yesterday top 5",
    "travel(hudson/* then east/* within 1h) during yesterday every 3h",
)


def run() -> None:
    """Run the demo until KeyboardInterrupt."""
    with scratch_daemon(_DAEMON) as client:
        city, status = City(_VEHICLES, _SEED), client.status()
        say(
            f"Cameras read the plates of {_VEHICLES:,} vehicles. For each camera and day, the",
            f"daemon keeps a sample of {status['settings']['k']:,} of them.",
        )
        seen: dict[date, Traffic] = {}
        for question in QUESTIONS:
            for day in sorted({day for _, day in question.parts} - seen.keys()):
                seen[day] = _drive(client, city, city.arrivals(day, _TRIPS_A_DAY))
            _compare(question, client.query(question.query), question.exact(seen))
        sent = client.status()["accepted"]
        say("", f"The exact answers needed all {sent:,} sightings. Simulating recent days...")
        today = datetime.now(ZONE).date()
        for ago in range(_RECENT_DAYS, -1, -1):
            arrivals = city.arrivals(today - timedelta(ago), _TRIPS_A_DAY)
            _drive(client, city, arrivals[arrivals < _now()])
        _suggest_commands(status)
        while True:
            _drive(client, city, np.full(_TRIPS_A_SECOND, _now()))
            time.sleep(1)


def _now() -> int:
    return time.time_ns() // 10**6


def _drive(client: Client, city: City, arrivals: Times) -> Traffic:
    """Simulate trips that end at these times, and send their sightings to the daemon."""
    traffic = city.drive(arrivals)
    calls = ({"events": message} for message in city.messages(traffic))
    for receipt in pipeline(client, "ingest", calls):
        warn(f"{count:,} events rejected: {why}" for why, count in receipt["rejected"].items())
    return traffic


def _compare(question: Question, answer: Result, exact: float) -> None:
    held = answer["lower"] <= exact <= answer["upper"]
    place = "inside the interval" if held else "outside the interval, as 1 in 20 should be"
    error = answer["estimate"] / exact - 1
    rows = [
        ("query", question.query),
        ("estimate", figures.phrase(answer)),
        ("exact", f"{exact:.0f} ({place}; the estimate is {error:+.1%} off)"),
    ]
    say("", question.words, *(f"  {line}" for line in table(rows)))
    warn(answers.warnings(answer))


def _suggest_commands(status: Result) -> None:
    """Print commands for the user to try against the demo's daemon."""
    program = _program()
    place = f"in {Path.cwd()}" if program.startswith(".") else "in any folder"
    # The other terminal may not have this one's VENND_SOCKET.
    if os.environ.get("VENND_SOCKET") or Path(status["socket"]).parent != default_data_dir():
        program += f" --socket {shlex.quote(status['socket'])}"
    say(
        "",
        f"Simulated traffic keeps flowing. Try these in another terminal, {place}:",
        "",
        *(f"  {program} query {shlex.quote(query)}" for query in _SUGGESTIONS),
        f"  {program} shell",
        "",
        f"Or open the console at http://{status['http']}/",
        "Ctrl-C stops the demo and deletes its data, with anything else that you send it.",
    )


def _program() -> str:
    """How to start this program from a shell."""
    script = Path(sys.argv[0]).absolute()
    if script.name != "vennd":
        return f"{shlex.quote(sys.executable)} -m vennd"
    if (found := shutil.which("vennd")) and script.samefile(found):
        return "vennd"
    if script.is_relative_to(Path.cwd() / ".venv"):  # as `make demo` runs it
        return shlex.quote(str(script.relative_to(Path.cwd())))
    return shlex.quote(str(script))
