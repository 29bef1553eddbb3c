"""Workers and query daemons round one topic of events."""

from tests.support.broker import unique
from tests.support.daemon import until
from tests.support.streams import SMALL, Stream, digest_of, gaps, reaches, reading, source

HOLDING = '[sketch]\nk = 64\n[store]\ncheckpoint_interval = "1h"\n'


class Fleet(Stream):
    def __init__(self, broker, new_daemon):
        super().__init__(broker, partitions=6)
        self.sketches, self.group = unique("sketches"), unique("workers")
        self._new_daemon = new_daemon

    def worker(self, settings=SMALL, *, start=True, env=None, **options):
        role = f'[worker]\nsketch_topic = "{self.sketches}"\nsession_timeout = "3s"\n'
        events = source(self.broker, self.topic, group=self.group, **options)
        return self._new_daemon(settings + role + events, start=start, env=env)

    def query_daemon(self, settings=SMALL, *, start=True, **options):
        sketches = source(self.broker, self.sketches, format="sketches", **options)
        return self._new_daemon(settings + sketches, start=start)

    def shared_by(self, *workers):
        """Waits until just these workers share the partitions evenly."""
        numbers = list(range(self.broker.topics()[self.topic]))

        def even():
            shares = [[p["partition"] for p in reading(w)["partitions"]] for w in workers]
            taken = sorted(number for share in shares for number in share)
            return taken == numbers and min(map(len, shares)) == len(numbers) // len(workers)

        until(even, "the workers to share the partitions")

    def committed(self):
        return self.broker.committed(self.group, self.topic)

    def drained(self):
        """Waits until the workers have committed every event."""
        ends = self.broker.end_offsets(self.topic)
        until(lambda: self.committed() == ends, f"the workers to commit {ends}")

    def agree(self, *query_daemons):
        """Waits until each has the sketches of all that was sent, and checks that none is lost."""
        digest = digest_of(self.sent)
        for daemon in query_daemons:
            reaches(daemon, digest)
            assert (gaps(daemon), daemon.client.status()["rejected"]) == ([], {})

    def agree_with_standalone(self, *query_daemons):
        self.drained()
        self.agree(*query_daemons, self._new_daemon(SMALL + source(self.broker, self.topic)))
