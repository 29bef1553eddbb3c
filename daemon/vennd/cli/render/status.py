"""The result of `status`, for a person to read. docs/protocol.md gives its fields."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from vennd.cli.render.terminal import counted, table
from vennd.client.calls import Result
from vennd.units import approximate_span

_MOST_LISTED = 20
_KINDS = {"mqtt": "MQTT", "webhook": "Webhook"}
_SETTINGS = ("k", "ranks", "pane", "timezone", "retention")


def status_lines(status: Result) -> list[str]:
    lines = table(_summary(status))
    for source in status["kafka"]:
        lines += ["", *_kafka_source(source)]
    for source in _other_sources(status):
        lines += ["", *_source(source)]
    gaps = [
        (f"before {_time(g['until'])}", g["source"], g["detail"]) for g in status.get("gaps", ())
    ]
    lines += _section("Gaps: events were lost. `vennd drop --gaps` forgets them.", gaps)
    damaged = [(pane["set"], pane["time"]) for pane in status.get("damaged", ())]
    lines += _section("Damaged panes. `vennd drop --damaged` deletes them.", damaged)
    warnings = [(_time(w["time"]), w["where"], w["detail"]) for w in status.get("warnings", ())]
    lines += _section("Accepted with a warning. Each shows its latest example.", warnings)
    for reason, count in sorted(status["rejected"].items(), key=lambda pair: -pair[1]):
        examples = [
            (_time(example["time"]), example["where"], example["detail"])
            for example in status["recent_rejections"]
            if example["reason"] == reason
        ]
        lines += ["", f"Rejected as {reason}: {count:,}", *_indented(examples)]
    return lines


def _summary(status: Result) -> Iterator[tuple[str, str]]:
    started = _time(status["started"])
    yield "vennd", f"{status['version']}, {status['role']}, pid {status['pid']}, since {started}"
    problems = [*status["problems"], *_notices(status)]
    yield from (("problem", problem) for problem in problems)
    if not problems:
        yield "health", "ok"
    yield "socket", status["socket"]
    yield "http", f"http://{status['http']}/" if status["http"] else "off"
    settings = status["settings"]
    yield "settings", ", ".join(f"{name} {settings[name] or 'none'}" for name in _SETTINGS)
    if "sightings" in settings:  # an older daemon has neither setting
        registers = "on" if settings["registers"] else "off"
        yield "", f"sightings {settings['sightings']}, registers {registers}"
    rejected = sum(status["rejected"].values())
    yield "events", f"{status['accepted']:,} accepted and {rejected:,} rejected since the start"
    if skipped := status.get("skipped"):
        yield "", f"{skipped:,} skipped by `only`"
    if "data_dir" not in status:  # a worker
        return
    yield "data", status["data_dir"]
    extent = f"{counted(status['sets'], 'set')}, {counted(status['panes'], 'pane')}"
    memory, disk = _size(status["memory_bytes"]), _size(status["disk_bytes"])
    yield "store", f"{extent}, {memory} in memory, {disk} on disk"
    if (erasures := status.get("erasures")) and erasures["keys"]:
        state = ", still being removed from the files" if erasures["unfinished"] else ""
        yield "erased", f"{counted(erasures['keys'], 'key')}{state}"
    checkpoints = status["checkpoints"]
    last = checkpoints["last_success"]
    failed = f"{checkpoints['failures']:,} of {checkpoints['attempts']:,} failed"
    yield "checkpoints", f"{failed}, last success {_time(last) if last else 'never'}"


def _notices(status: Result) -> Iterator[str]:
    """Conditions that do not fail /healthz, but that an operator must see instead of "ok"."""
    if gaps := status.get("gaps", ()):
        yield f"{counted(len(gaps), 'gap')} in the data: see below"
    if warnings := status.get("warnings", ()):
        yield f"{counted(len(warnings), 'warning')} about accepted events: see below"
    if held := status.get("held"):
        yield (
            f"{counted(held['panes'], 'pane')} past retention, hidden and kept for another "
            f"{approximate_span(held['seconds_left'])} because {held['cause']}: "
            "correct the setting or the clock, or run `vennd expire`"
        )
    for source in status["kafka"]:
        if source["problem"]:
            yield f"Kafka: {source['problem']}"
    for source in _other_sources(status):
        if source["problem"]:
            yield f"{_KINDS.get(source['kind'], source['kind'])}: {source['problem']}"


def _other_sources(status: Result) -> list[Result]:
    """All but Kafka's, of which `status` says more. An older daemon has no `sources`."""
    return [source for source in status.get("sources", ()) if source["kind"] != "kafka"]


def _state(source: Result) -> tuple[str, str]:
    if not source["up"]:
        return "state", "down"
    return "state", "up" if source.get("current", True) else "up, but behind"


def _source(source: Result) -> list[str]:
    rows = [_state(source)]
    if source["gaps"]:
        rows.append(("gaps", f"{source['gaps']:,} since the start"))
    return [f"{_KINDS.get(source['kind'], source['kind'])} {source['name']}", *_indented(rows)]


def _kafka_source(source: Result) -> list[str]:
    servers = source["bootstrap_servers"]
    behind = sorted((p for p in source["partitions"] if p["lag"]), key=lambda p: -p["lag"])
    lag = "unknown" if source["lag"] is None else counted(source["lag"], "message")
    rows = [
        _state(source),
        ("topics", f"{', '.join(source['topics'])} (group {source['group']})"),
        ("partitions", f"{len(source['partitions']):,}"),
        ("lag", lag if source["up"] else f"unknown; {lag} when last read" if behind else "unknown"),
        *(("", f"{p['lag']:,} in {p['topic']} partition {p['partition']}") for p in behind[:5]),
    ]
    if held := source.get("held_back"):
        behind_transaction = f"{counted(held, 'message')} of the lag, behind an open transaction"
        rows.append(("held back", behind_transaction))
    rows += [("advice", text) for text in source.get("advice", ())]
    if source["gaps"]:
        rows.append(("gaps", f"{source['gaps']:,} since the start"))
    if "sketch_topic" in source:
        rows.append(("publishes", f"to {source['sketch_topic']}, {source['deltas']:,} so far"))
    return [f"Kafka {servers if isinstance(servers, str) else ','.join(servers)}", *_indented(rows)]


def _section(heading: str, rows: Sequence[Sequence[str]]) -> list[str]:
    return ["", heading, *_indented(rows)] if rows else []


def _indented(rows: Sequence[Sequence[str]]) -> list[str]:
    lines = table(rows[:_MOST_LISTED])
    if len(rows) > _MOST_LISTED:
        lines.append(f"and {len(rows) - _MOST_LISTED:,} more, which --json lists")
    return [f"  {line}" for line in lines]


def _time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _size(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"
