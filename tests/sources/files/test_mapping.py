"""The flags of the field mapping, which mean the same in each format."""

import json
from datetime import date, datetime, time
from ipaddress import ip_address

import msgpack
import pyarrow as pa
import pytest

from tests.events.plain import as_arrow
from tests.sources.files.sample import as_parquet, json_lines, table, workbook

DAY = "2026-07-04"
NESTED = {
    "json lines": json_lines,
    "json": lambda records: json.dumps(records, indent=1),
    "msgpack": msgpack.packb,
    "parquet": lambda records: as_parquet(pa.Table.from_pylist(records)),
    "arrow": lambda records: as_arrow(pa.Table.from_pylist(records), rows=1),
}
FLAT = {
    "csv": lambda records: table([r.values() for r in records], list(records[0])),
    "xlsx": lambda records: workbook({"one": [records[0], *(r.values() for r in records)]}),
    "json lines": json_lines,
    "parquet": NESTED["parquet"],
}


@pytest.mark.parametrize("save", FLAT.values(), ids=FLAT)
def test_templates_filters_and_missing_values(ingest, digest_of, save):
    names = ["type", "state", "plate", "date", "time", "lane"]
    rows = [
        ["start", "NY", "A", "04.07.2026", "09:00", 1],
        ["end", "NY", "A", "04.07.2026", "09:30", 2],
        ["end", "-", "B", "04.07.2026", "09:30", 2],
        ["stop", "NJ", "A", "04.07.2026", "10:30", -1],
        ["end", "NJ", "C", "31.02.2026", "10:30", 1],
    ]
    flags = "--set s --key {state}-{plate} --time '{date} {time}' --time-format '%d.%m.%Y %H:%M'"
    flags += " --only type=end --only type=stop --missing - --missing -1 --attr lane"
    outcome = ingest(save([dict(zip(names, row, strict=True)) for row in rows]), flags)
    assert outcome.summary == "2 accepted, 2 rejected (1 bad_time, 1 no_key), 1 skipped"
    below_header = save in (FLAT["csv"], FLAT["xlsx"])
    assert f" {3 + below_header}: the key is absent" in outcome.notes
    assert f" {5 + below_header}: time '31.02.2026 10:30': does not fit" in outcome.notes
    assert outcome.digest == digest_of(
        [
            {"set": "s", "key": "NY-A", "time": f"{DAY}T09:30", "attrs": {"lane": 2}},
            {"set": "s", "key": "NJ-A", "time": f"{DAY}T10:30"},
        ]
    )


@pytest.mark.parametrize("save", NESTED.values(), ids=NESTED)
def test_lists_by_item_and_by_index(ingest, digest_of, save):
    def car(*reads):
        return {"reads": [{"text": text} for text in reads]}

    records = [
        {"cam": 7, "day": 20638, "found": {"cars": [car("A", "A8"), car("B")]}},
        {"cam": 8, "day": 20638, "found": {"cars": []}},
        {"cam": 9, "day": 20639, "found": {"cars": [car("C"), car()]}},
    ]
    events = [{"set": "c7", "key": key, "time": DAY} for key in "AB"]
    events.append({"set": "c9", "key": "C", "time": "2026-07-05"})
    flags = "--set c{cam} --time day --time-format days"
    outcome = ingest(save(records), f"{flags} --each found.cars --key reads[0].text")
    assert outcome.summary == "3 accepted, 1 rejected (1 no_key)"
    assert outcome.digest == digest_of(events)
    outcome = ingest(save(records), f"{flags} --key found.cars.0.reads.0.text")
    assert outcome.digest == digest_of(events[::2])
    assert "give --each found.cars" in ingest(save(records), f"{flags} --key found.cars.id").notes


@pytest.mark.parametrize("save", [json_lines, NESTED["parquet"]])
def test_a_path_reaches_into_a_field_that_was_serialised(ingest, digest_of, save):
    contents = save([{"log": json.dumps({"plate": "A", "at": DAY})}])
    outcome = ingest(contents, "--set s --key log.plate --time log.at")
    assert outcome.digest == digest_of([{"set": "s", "key": "A", "time": DAY}])


def test_flags_that_cannot_apply_say_so(ingest):
    wrapped = json.dumps({"page": {"rows": [{"set": "s", "key": "a"}]}})
    assert "so give --each page.rows" in ingest(wrapped).notes
    assert "leave out --each" in ingest("set,key,a\ns,k,b\n", "--each a").error
    assert "no column 'typo' for --only" in ingest("set,key\ns,k\n", "--only typo=a").error
    assert "no row matched --only" in ingest("set,key\ns,k\n", "--only set=t").error
    for wrong in ("set", "set!=s", "set==s"):
        assert "--only takes FIELD=VALUE" in ingest("set,key\ns,k\n", f"--only {wrong}").error


def test_a_path_that_no_record_has_says_what_is_there(ingest):
    records = [{"kind": "ping"}, {"kind": "read", "car": {"plate": "A", "tons": 2}, "n": [[5]]}]
    notes = ingest(json_lines(records[1:]), "--set s --key car.plate --weight car.ton").notes
    assert "no field 'car.ton' so far, as 'car' has no 'ton', only 'plate', 'tons'" in notes
    assert ingest(json_lines(records[:1]), "--set s --key car.plate --only kind=read").notes == ""
    assert ingest(json_lines(records[1:]), "--set s --each n --key 0").notes == ""


@pytest.mark.parametrize("flags", ["--set at/{src} --key n", "--set s --key {n}-{src}"])
def test_packed_bytes_in_a_template_are_warned_of(ingest, flags):
    contents = as_parquet({"src": [b"\n\x01\x02 ", b"\n\x01\x02\t"], "n": [1, 1]})
    assert "'src' holds packed bytes" in ingest(contents, flags).notes


def test_a_form_spells_packed_addresses(ingest, digest_of):
    packed = [b"\n\x01\x02 ", b"\xc0\x00\x02\xff"]
    columns = {"via": packed, "to": packed[::-1], "peer": ["host", "::FFFF:1.2.3.4"]}
    contents = as_parquet(columns | {"key": ["a", "b"], "time": [DAY] * 2})
    flags = "--set {via} --attr to --attr peer"
    assert "give --form to=ip" in ingest(contents, flags).notes
    first, second = "10.1.2.32", "192.0.2.255"
    rows = [
        {"set": first, "key": "a", "time": DAY, "attrs": {"to": second, "peer": "host"}},
        {"set": second, "key": "b", "time": DAY, "attrs": {"to": first, "peer": "1.2.3.4"}},
    ]
    outcome = ingest(contents, f"{flags} --form via=ip --form to=ip --form peer=ip")
    assert outcome == ("2 accepted, 0 rejected", "", "", digest_of(rows))


def test_typed_columns_fill_templates(ingest, digest_of):
    columns = {
        "day": [date(2026, 7, 4)],
        "at": [time(9, 30)],
        "tags": pa.array([[("site", "a")]], pa.map_(pa.string(), pa.string())),
        "n": [7],
    }
    expected = digest_of([{"set": "a", "key": f"{DAY}/7", "time": f"{DAY}T09:30"}])
    for name in ("a", "{tags.site}"):
        flags = f"--set {name} --key {{day}}/{{n}} --time '{{day}} {{at}}'"
        assert ingest(as_parquet(columns), flags) == ("1 accepted, 0 rejected", "", "", expected)


@pytest.mark.parametrize("path", ["at", "car.at", "stops.0.at", "at --missing -"])
def test_int96_is_utc_and_does_not_wrap_around(ingest, digest_of, path):
    times = [datetime(2026, 7, 5, 2, 0, 0, 250_000), datetime(9997, 12, 31)]
    inside = [{"at": at} for at in times]
    columns = {"key": ["a", "b"], "at": times, "car": inside, "stops": [[x] for x in inside]}
    contents = as_parquet(columns, use_deprecated_int96_timestamps=True, store_schema=False)
    outcome = ingest(contents, f"--set s --time {path}")
    assert outcome.summary == "1 accepted, 1 rejected (1 too_new)"
    assert outcome.digest == digest_of(
        [{"set": "s", "key": "a", "time": "2026-07-05T02:00:00.25Z"}]
    )


def test_binary_keys_arrive_as_bytes_and_text_as_text(new_daemon, ingest):
    daemon = new_daemon('[sketch]\nkey_form = "ip"')
    addresses = ["10.1.1.32", "10.1.1.9", "32.10.1.1", "10.1.1.0", "255.0.0.0", "2001:db8::"]
    packed = [ip_address(address).packed for address in addresses]
    daemon.client.ingest({"set": "s", "key": addresses, "time": DAY})
    expected = daemon.digest()
    columns = {"day": [DAY] * 6, "src": packed, "hops": [[each] for each in packed]}
    columns["text"] = pa.array(addresses).dictionary_encode()
    contents, socket = as_parquet(columns), f"--set s --time day --socket {daemon.socket}"
    for key in ("src", "src --missing -", "{src}", "hops.0", "text --missing -"):
        daemon.client.drop("*")
        assert ingest(contents, f"{socket} --key {key}").summary == "6 accepted, 0 rejected"
        assert daemon.digest() == expected
    # These four characters are not four bytes of an address.
    contents = as_parquet({"day": [DAY], "word": ["none"]})
    assert "1 bad_key" in ingest(contents, f"{socket} --key word --missing -").summary
    shown = ingest(as_parquet(columns), f"{socket} --key src --dry-run").summary
    assert "s    10.1.1.32  2026-07-04" in shown


@pytest.mark.parametrize("save", FLAT.values(), ids=FLAT)
def test_one_rounded_id_among_many_fails_strict(ingest, save):
    keys = [f"k{n}" for n in range(300 if save is FLAT["xlsx"] else 6000)]
    contents = save([{"key": key} for key in [*keys, "8.94412E+19"]])
    outcome = ingest(contents, "--set s --strict")
    assert "a spreadsheet rounded, which merged different keys" in outcome.notes
    assert outcome.notes.count("warning") == 1
    assert "keys had been rounded, and --strict was given" in outcome.error


@pytest.mark.parametrize(
    ("keys", "rounded"),
    [
        (["3,52099E+14"], True),
        (["8.944120e+19"], True),
        (["8944120012345670000", "8944120012345680000"], True),
        (["8944120012345670000", "8944120012345680001"], False),
        (["1783171800250000000", "1783171800750000000"], False),
        (["4e+05", "ab/1E+19", "1E19"], False),
    ],
)
def test_which_keys_were_rounded(ingest, keys, rounded):
    contents = table([[key] for key in keys], ["key"], delimiter=";", quoting=1)
    assert bool(ingest(contents, "--set s --strict").error) == rounded


def test_a_rejection_in_a_long_list_names_its_item(ingest):
    contents = json.dumps(
        {"set": "s", "rows": [{"key": n if n != 17 else None} for n in range(20)]}
    )
    assert "no_key: data line 1, item 17: " in ingest(contents, "--each rows").notes


def test_the_socket_takes_a_record_of_json_as_bytes(files_daemon):
    for record in (b' {"set": "s", "key": "k"}', b'\0\0\0\0\x07{"set": "s", "key": "k"}'):
        assert files_daemon.client.call("preview", events=record)["summary"]["sets"] == ["s"]
