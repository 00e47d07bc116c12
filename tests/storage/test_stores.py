"""The suite of faults, on the stores that need no client: the disk and the web."""

import pytest

from . import store_faults
from .store_faults import OnDisk, Served


class TestWeb(store_faults.TestEveryStore, store_faults.TestEveryServer):
    @pytest.fixture
    def store(self, serve):
        server = serve({})
        return Served(server, server.url)


class TestDisk(store_faults.TestEveryStore):
    @pytest.fixture(params=["", "file://"], ids=["path", "url"])
    def store(self, request, tmp_path):
        return OnDisk(tmp_path, request.param)
