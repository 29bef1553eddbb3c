"""`export` and `import`."""

import base64
import gzip
import signal
import socket
import stat
import subprocess

import datasketches
import pytest

from tests.cli.shell.screen import Screen
from tests.cli.town import CONFIG, DAY
from tests.support.daemon import VENND, Daemon


@pytest.fixture(scope="module")
def snapshot(town):
    return town.run("export", "-", text=False).stdout


@pytest.fixture(scope="module")
def spare():
    """Each test uses sets of its own."""
    with Daemon(CONFIG) as daemon:
        yield daemon.start()


def theta_of(keys, **options):
    theta = datasketches.update_theta_sketch(6, **options)
    for key in keys:
        theta.update(str(key))
    theta.trim()
    return theta.compact()


def test_a_snapshot_restores_the_digest_and_a_second_import_changes_nothing(
    town, new_daemon, snapshot, tmp_path
):
    path, other = tmp_path / "backup", new_daemon(CONFIG)
    done = town.run("export", path)
    assert (done.returncode, done.stdout) == (0, "")
    assert done.stderr == f"wrote a snapshot of {path.stat().st_size:,} bytes to {path}\n"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert other.run("import", path).stdout == "merged 10 panes\n"
    assert other.digest() == town.digest()
    assert other.run("import", "-", input=snapshot, text=False).stdout == b"merged 10 panes\n"
    assert other.digest() == town.digest()


def test_a_snapshot_of_many_parts_passes_a_small_message_size(new_daemon, tmp_path):
    daemon = new_daemon('[limits]\nmessage_size = "512KiB"')
    for start in range(0, 3000, 500):
        keys = [f"{n:0900}" for n in range(start, start + 500)]
        daemon.client.ingest({"set": "long", "key": keys})
    before = daemon.digest()
    daemon.run("export", tmp_path / "big")
    assert (tmp_path / "big").stat().st_size > 2 * 2**20
    assert daemon.client.drop("long")["panes"]
    assert daemon.run("import", tmp_path / "big").returncode == 0
    assert daemon.digest() == before


def test_panes_past_retention_are_left_out_with_a_warning(new_daemon, snapshot):
    done = new_daemon('[time]\nretention = "30d"').run("import", "-", input=snapshot, text=False)
    assert (done.returncode, done.stdout) == (0, b"merged 0 panes\n")
    assert done.stderr == b"warning: left out 10 panes older than retention\n"


def test_another_seed_is_refused_by_name(new_daemon, snapshot):
    done = new_daemon("[sketch]\nseed = 7").run("import", "-", input=snapshot, text=False)
    assert done.returncode == 1
    assert done.stderr.startswith(b"error: standard input: ") and b"seed" in done.stderr


THETA = theta_of(range(500)).serialize()
MISTAKES = {
    "cut short": (lambda snapshot: snapshot[:-9], [], "damaged or cut short"),
    "line ends": (lambda snapshot: snapshot.replace(b"\n", b"\r\n"), [], "damaged"),
    "empty": (lambda _: b"", [], "it is empty"),
    "gzip": (gzip.compress, [], "unpack it first"),
    "utf-16": (lambda snapshot: snapshot.decode("latin-1").encode("utf-16"), [], "saved as text"),
    "events": (lambda _: b"set,key\nnorth,a\n", [], "`vennd ingest`"),
    "theta": (lambda _: THETA, [], "use --theta"),
    "snapshot": (lambda snapshot: snapshot, ["--theta", "x"], "leave out --theta"),
    "base64": (lambda _: base64.b64encode(THETA), ["--theta", "x"], "base64"),
    "cut theta": (lambda _: THETA[:-8], ["--theta", "x"], "not a compact Theta sketch"),
    "seed": (lambda _: theta_of("ab", seed=7).serialize(), ["--theta", "x"], "another seed"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_file_is_named_and_changes_nothing(spare, snapshot, tmp_path, mistake):
    make, flags, cause = MISTAKES[mistake]
    path, before = tmp_path / "file", spare.digest()
    path.write_bytes(make(snapshot))
    done = spare.run("import", *flags, path)
    assert (done.returncode, done.stdout, spare.digest()) == (1, "", before)
    assert done.stderr.startswith(f"error: {path}: ") and cause in done.stderr


@pytest.mark.parametrize(("command", "verb"), [("export", "write"), ("import", "read")])
def test_a_path_that_cannot_be_used(town, tmp_path, command, verb):
    done = town.run(command, path := tmp_path / "no" / "file")
    assert done.returncode == 1
    assert done.stderr == f"error: cannot {verb} {path}: No such file or directory\n"
    with Screen(command, "-", env={"VENND_SOCKET": str(town.socket)}) as screen:
        assert screen.exit_status() == 2
        assert "a terminal: name a file" in screen.text


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, None])
def test_an_export_that_is_cut_off_leaves_the_old_file_and_no_other(tmp_path, number):
    (path := tmp_path / "backup").write_text("old")
    with Daemon() as unstarted, socket.socket(socket.AF_UNIX) as silent:
        silent.settimeout(60)
        silent.bind(str(unstarted.socket))
        silent.listen()
        with subprocess.Popen([*VENND, "export", path, "--socket", unstarted.socket]) as export:
            with silent.accept()[0]:
                assert len(list(tmp_path.iterdir())) == 2
                if number:
                    export.send_signal(number)
            assert export.wait(60) != 0
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize(
    ("chosen", "keys"),
    [("crowd", range(1000)), ("north[2013-07-05]", "ab"), ("*th", "abcde"), ("north[2020]", "")],
)
def test_datasketches_reads_an_export_as_its_own(town, tmp_path, chosen, keys):
    assert town.run("export", "--theta", chosen, tmp_path / "out").returncode == 0
    read = datasketches.compact_theta_sketch.deserialize((tmp_path / "out").read_bytes())
    assert read.serialize() == theta_of(keys).serialize()


@pytest.mark.parametrize("compress", [False, True])
def test_an_imported_sketch_is_coordinated_with_ingested_keys(spare, compress):
    theirs, ours, theta = f"theirs-{compress}", f"ours-{compress}", theta_of(range(1000))
    data = theta.serialize(compress=compress)
    done = spare.run("import", "--theta", f"{theirs}[{DAY}]", "-", input=data, text=False)
    assert (done.returncode, done.stdout) == (0, b"merged 1 pane\n")
    spare.client.ingest({"set": ours, "key": list(range(1000)), "time": DAY})
    assert spare.estimate(f"count({theirs}) during {DAY}") == pytest.approx(theta.get_estimate())
    assert spare.estimate(f"jaccard({theirs}, {ours})") == 1


def test_a_sketch_goes_into_one_pane(spare):
    done = spare.run("import", "--theta", "x[2013]", "-", input=THETA, text=False)
    assert done.returncode == 2 and b"one pane" in done.stderr


def test_a_theta_export_says_that_weights_are_left_behind(spare, tmp_path):
    spare.client.ingest({"set": "heavy", "key": ["a", "b"], "weight": [1, 2]})
    done = spare.run("export", "--theta", "heavy", tmp_path / "out")
    assert done.returncode == 0 and "the weights are left behind" in done.stderr
    assert len((tmp_path / "out").read_bytes()) == 16 + 2 * 8
