"""Files are read in legs from a server that fails now and then, for good, or changes a file."""

import gzip
import tempfile
from unittest import mock

import fsspec.implementations.http  # noqa: F401 (a first import outlasts the grace of a cancellation)

import asyncpipe
from asyncpipe._storage import retry_policy

from ..storage.server import Server
from .faults import Saboteur
from .scenario import in_thread, moment, through_json


class Site:
    """Has a passing fault for many requests, and perhaps `trouble` that lasts for one file."""

    def __init__(self, scenario):
        rng, self._suffix = scenario.rng, scenario.pick("txt", "txt", "txt.gz")
        sizes = [scenario.pick(1, 30, 30, 150) for _ in range(scenario.pick(1, 2, 4))]
        # The longest files take several ranges.
        self.lines = [[f"x{rng.randbytes(500).hex()}" for _ in range(size)] for size in sizes]
        names = [f"{number}.{self._suffix}" for number in range(len(sizes))]
        self.server = Server(zip(names, map(self._encode, self.lines), strict=True))
        habits = {
            "has_ranges": scenario.chance(0.8),
            "has_head": scenario.chance(0.8),
            "framing": scenario.pick("length", "length", "chunks"),
        }
        vars(self.server).update(habits, meddle=self._meddle)
        self._saboteur = Saboteur(self.server, scenario.fork(), scenario.pick(0, 0.2, 0.5), 2)
        self.trouble, self._victim = scenario.pick(None, None, 503, "change"), rng.choice(names)
        self.pattern = f"{self.server.url}/{{{','.join(names)}}}"
        if len(names) == 1:
            self.pattern = f"{self.server.url}/{names[0]}"
        self.pattern += scenario.pick("", "?token=hush")
        self.before_trouble = sum(sizes[: names.index(self._victim)])
        self._victims_lines = self.lines[names.index(self._victim)]
        scenario.say(f"{self._suffix} of {sizes}, {habits}, {self.trouble} for {self._victim}")

    def _encode(self, lines):
        text = "".join(f"{line}\n" for line in lines).encode()
        return text if self._suffix == "txt" else gzip.compress(text, 0, mtime=0)

    def _meddle(self, request):
        if self.trouble is None or request.name != self._victim:
            self._saboteur(request)
        elif self.trouble != "change":
            request.status = self.trouble
        elif request.method == "GET" and len(self.server.gets(self._victim)) == 1:
            request.cut = 500
        elif request.method == "GET":  # to as many bytes, so that only its tag tells
            self.server.files[self._victim] = self._encode(map(str.upper, self._victims_lines))


async def read_from_a_faulty_server(scenario):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"cache_dir": folder, "cache_bytes": scenario.pick(None, 100_000)}
        await read_in_legs(scenario, cache if scenario.chance(0.3) else {})


async def read_in_legs(scenario, cache):
    site, found, state = Site(scenario), [], None
    expected = [line for lines in site.lines for line in lines]
    pipe = asyncpipe.read_lines(site.pattern, on_error=scenario.pick("raise", "skip"), **cache)
    scenario.say(f"{cache}")

    async def consume():
        async with run:
            while len(found) != limit and (line := await anext(run, None)):
                found.append(line)

    with mock.patch.object(retry_policy, "_FIRST_DELAY", 0), site.server.running() as server:
        for ending in "read on" if site.trouble else scenario.pick("break", "cancel"), "read on":
            limit = scenario.rng.randrange(len(expected)) if ending == "break" else None
            options = scenario.options() | {"max_buffer_bytes": scenario.pick(None, 1, 400_000)}
            scenario.say(f"{ending} at {limit}, {options}")
            run = pipe.open(state=state, **options)
            try:
                if ending == "cancel":
                    await scenario.canceller(scenario.rng)(consume, 5 * moment(scenario.rng))
                else:
                    await consume()
            except OSError as error:
                said = "changed while" if site.trouble == "change" else f"answered {site.trouble}"
                assert said in str(error) and len(found) <= site.before_trouble
                scenario.caught(error)
            else:
                assert not site.trouble, "the trouble was hidden"
            assert found == expected[: len(found)], "lines were lost, doubled or spliced"
            await in_thread(server.wait_for, lambda: not server.connections)
            if site.trouble == "change":
                break
            state, site.trouble = through_json(run.state_dict()), None
        else:
            assert len(found) == len(expected), f"only {len(found)} lines"
    assert "hush" not in f"{state} {scenario.log}"
