"""A few small sets whose answers can be worked out by hand, and one that is sampled."""

DAY = "2013-07-04"
CONFIG = "[sketch]\nk = 64\n"
TITLE = "\x1b]0;owned\x07"  # would set a terminal's title
FORMULAS = ["=1+1", "+1", "-1+1", "@SUM(A1)", "\uff1d1+1"]


def fill(daemon):
    def send(name, keys, time=DAY, **others):
        return {"set": name, "key": list(keys), "time": time, **others}

    for message in (
        send("north", "abcd", attrs={"class": ["car", "car", "bus", None], "tilt": -2}),
        send("north", "ab", "2013-07-05", attrs={"class": "car", "tilt": -2}),
        send("south", "cde"),
        send("Canal Street", "a"),
        send("東京", "ab"),
        send("crowd", range(1000)),
        send("gate/in", "abc", [f"{DAY}T08:00", f"{DAY}T08:10", f"{DAY}T08:40"]),
        send("gate/out", "ab", [f"{DAY}T08:20", f"{DAY}T08:45"], attrs={"toll": [2.5, 4]}),
        send(f"odd{TITLE}", [f"key{TITLE}"], attrs={f"name{TITLE}": f"value{TITLE}"}),
        send("=formulas", FORMULAS, attrs={"=note": FORMULAS}),
    ):
        assert not daemon.client.ingest(message)["rejected"]
    return daemon
