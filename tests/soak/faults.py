"""Random faults for the server of the storage tests."""

from collections import Counter


class Saboteur:
    """A server's `meddle`. It spoils requests at `rate`, but only so many `in_a_row` of a kind."""

    def __init__(self, server, rng, rate, in_a_row):
        self._server, self._rng, self._rate, self._in_a_row = server, rng, rate, in_a_row
        self._streaks = Counter()
        self.requests = self.faults = 0

    def __call__(self, request):
        rng, kind = self._rng, (request.method, request.name, request.start or 0)
        self.requests += 1
        if rng.random() >= self._rate or self._streaks[kind] == self._in_a_row:
            del self._streaks[kind]
            return
        self.faults += 1
        self._streaks[kind] += 1
        match rng.randrange(4):
            case 0:
                request.status = rng.choice([408, 500, 502, 503])
            case 1:
                request.status, request.extra = 429, {"Retry-After": "0"}
            case 2:
                request.cut = -1
            case _:
                request.cut = rng.randrange(len(self._server.files.get(request.name, b"")) + 1)
