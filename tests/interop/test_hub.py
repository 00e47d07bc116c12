"""Reading `hf://` through huggingface_hub, from a stand-in for the hub on loopback."""

import json

import huggingface_hub.constants

from asyncpipe import read_lines

from ..storage.server import Server
from ..storage.support import LINES, TEXT, first_gets, only_loopback, read, state_after

API = "api/datasets/owner/name"
TOKEN = "hf_made_up_token"


@only_loopback()
def test_a_glob_is_read_from_the_store_behind_the_hub(monkeypatch):
    def redirect(request):
        if request.name.startswith("datasets/owner/name/resolve/main/"):
            where = f"{store.url}/{request.name.rpartition('/')[2]}?signature=a%2Fb"
            request.status, request.extra = 302, {"Location": where}

    files = {"a.txt": TEXT, "b.txt": b"end\n"}
    tree = [{"type": "file", "path": n, "size": len(d), "oid": n} for n, d in files.items()]
    pages = {API: {"id": "owner/name"}, f"{API}/tree/main": tree}
    hub = Server({name: json.dumps(page).encode() for name, page in pages.items()})
    store = Server(files)
    hub.meddle, store.meddle = redirect, first_gets({"status": 503}, {"cut": 1000})
    # With telemetry, the library asks the real hub how to fill in its user agent.
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
    assert huggingface_hub.hf_hub_url("owner/name", "a", endpoint=hub.url).startswith(hub.url)
    with hub.running(), store.running():
        options = {"endpoint": hub.url, "token": TOKEN}
        pipe = read_lines("hf://datasets/owner/name/*.txt", storage_options=options)
        first, state = state_after(pipe, 5000)
        assert first + read(pipe, state=state) == [*LINES, "end"]
    assert {each.headers["authorization"] for each in hub.requests} == {f"Bearer {TOKEN}"}
    assert not any("authorization" in each.headers for each in store.requests)
