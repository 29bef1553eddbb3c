def test_the_clock_is_chosen_by_flags_and_fixed_by_the_first_start(new_daemon):
    daemon = new_daemon('[time]\ntimezone = "UTC"\nmax_future = "2d"', start=False)
    for flag, value, said in (
        ("--timezone", "America/NewYork", "did you mean 'America/New_York'?"),
        ("--pane", "7h", "divide a day"),
        ("--pane", "hourly", "'hourly'"),
    ):
        status, log = daemon.refusal(flag, value)
        assert status == 2 and log.startswith(f"error: {flag}: ") and said in log
    assert not daemon.data_dir.exists()

    flags = ("--timezone", "Asia/Kolkata", "--pane", "1h")
    daemon.start(*flags).client.ingest({"set": "a", "key": 1, "time": "2024-01-01T00:00Z"})
    assert daemon.client.sets()["sets"][0]["first"] == "2024-01-01T05:00:00+05:30"
    assert daemon.client.status()["settings"]["max_future"] == "2d"
    daemon.stop()
    daemon.start(*flags).stop()
    [told] = [line for line in daemon.log.splitlines() if "now fixed" in line]
    assert "pane = '1h', timezone = 'Asia/Kolkata'" in told and "seed = 9001" in told
    status, log = daemon.refusal()
    assert status and "timezone = 'Asia/Kolkata'" in log
