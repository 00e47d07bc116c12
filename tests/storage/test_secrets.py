"""Credentials reach the server that they are for, as they are, and nothing else."""

import base64
import io
import json
import logging
import traceback
import zipfile

import aiohttp
import pytest

from asyncpipe import CheckpointError, DataError, list_files, read_jsonl, read_lines
from asyncpipe._stages import digest

from .support import always, read, state_after

SECRET = "s3cr3tvalue"
LOGIN = base64.b64encode(f"me:{SECRET}".encode()).decode()


def all_about(error):
    """Every word of an error and of those behind it, shown or not."""
    text = "".join(traceback.format_exception(error))
    while error is not None:
        text += f"{error!r} {error.args!r} {vars(error)!r}"
        error = error.__cause__ or error.__context__
    return text


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("in.txt", text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "fault", [{"status": 401}, {"status": 404}, {"status": 503}, {"cut": -1}], ids=str
)
@pytest.mark.parametrize(
    "url",
    [
        "http://HOST/a",
        f"http://HOST/a?sig=x/{SECRET}",
        f"http://me:{SECRET}@HOST/a",
        f"http://me:{SECRET}@HOST/*",
        f"zip://in.txt::http://HOST/a?sig={SECRET}",
    ],
    ids=["header", "query", "password", "glob", "chain"],
)
def test_no_error_or_log_holds_a_secret(serve, caplog, url, fault):
    caplog.set_level(logging.DEBUG)
    server = serve({"a": b"x"}, meddle=always(**fault))
    options = {"headers": {"X-Key" if "@" in url else "Authorization": f"Bearer {SECRET}"}}
    options = {"http": options} if "::" in url else options
    url = url.replace("HOST", server.url.removeprefix("http://"))
    with pytest.raises(OSError) as caught:
        read(read_lines(url, storage_options=options, retries=1))
    told = all_about(caught.value) + caplog.text
    assert SECRET not in told and LOGIN not in told
    assert str(server.server_port) in str(caught.value)
    assert isinstance(caught.value, FileNotFoundError) == (fault == {"status": 404})


def test_bad_input_and_notes_name_the_file_without_its_query(serve, caplog, tmp_path):
    server = serve({"a": b"1\nx\n"})
    url = f"{server.url}/a?{'padding=1&' * 30}sig={SECRET}"
    with pytest.raises(DataError) as bad_input:
        read(read_jsonl(url, cycle_length=2))
    assert bad_input.value.path == f"{server.url}/a"
    assert read(list_files(url)) == [url]
    with pytest.raises(ZeroDivisionError) as noted:
        read(list_files(url).map(lambda url: {"url": url}).map(lambda item: 1 / 0))
    assert f"{server.url}/a" in all_about(noted.value)
    pipe = read_jsonl(url, on_error="skip")
    with pipe.open(trace=tmp_path / "trace") as run:
        assert list(run) == [1]
        told = f"{pipe!r} {run!r} {run.statistics()} {json.dumps(run.state_dict())}"
    told += (tmp_path / "trace").read_text() + caplog.text
    assert SECRET not in told + all_about(bad_input.value) + all_about(noted.value)


@pytest.mark.parametrize("chain", ["", "zip://in.txt::", "simplecache::"])
def test_a_signed_url_is_sent_as_given(serve, tmp_path, chain):
    target = "/a%7Eb?cred=x%2Fy%2f%41&sig=a+b%3D&list=[1]{2,3}*"
    server = serve({"a~b": zipped("x") if "zip" in chain else b"x"}, has_head=False)
    options = {"cache_storage": str(tmp_path)} if "cache" in chain else None
    assert read(read_lines(chain + server.url + target, storage_options=options)) == ["x"]
    assert {request.target for request in server.requests} == {target}


def test_a_state_resumes_under_a_new_signature(serve):
    def by_query(request):
        request.name = request.target[-1]

    def pipe(signature):
        return read_lines([f"{server.url}/get?sig={signature}/&id={name}" for name in "ab"])

    server = serve({"a": b"1\n2\n", "b": b"3\n4\n5\n"}, meddle=by_query, has_head=False)
    first, state = state_after(pipe("old"), 3)
    assert first + read(pipe("new"), state=state) == list("12345")


def test_a_released_state_is_checked_as_released_and_not_shown(serve):
    server = serve({"a": b"1\n2\n"})
    pipe = read_lines(f"{server.url}/a?sig=x/{SECRET}")
    _, state = state_after(pipe, 1)
    sizes = {f"the size of {SECRET}": 4, "their digest": digest([[SECRET, 4]])}
    state["files"] = [{"the number of files": 1, **sizes}]
    del state["checksum"]
    state["checksum"] = digest(state)
    assert read(pipe, state=state) == ["2"]
    with pytest.raises(CheckpointError) as other_signature:
        read(read_lines(f"{server.url}/a"), state=state)
    server.files["a"] += b"3\n"
    with pytest.raises(CheckpointError, match="size of a was 4 and is now 6") as other_size:
        read(pipe, state=state)
    assert SECRET not in all_about(other_signature.value) + all_about(other_size.value)


async def own_session(**options):
    return aiohttp.ClientSession(headers={"X-Key": SECRET}, **options)


CREDENTIALS = {
    "header": {"headers": {"Authorization": f"Bearer {SECRET}", "X-Key": SECRET}},
    "session": {"client_kwargs": {"headers": {"X-Key": SECRET}, "cookies": {"key": SECRET}}},
    "cookies": {"cookies": {"key": SECRET}},
    "params": {"params": {"key": SECRET}},
    "get_client": {"get_client": own_session},
    "password": None,
}


@pytest.mark.parametrize("name", ["a", "*"])
@pytest.mark.parametrize("kind", CREDENTIALS)
def test_another_origin_gets_no_credentials(serve, kind, name):
    def redirect(request):
        request.status, request.extra = 307, {"Location": f"{other.url}/{request.name}"}

    def secrets_at(server):
        seen = (f"{request.target} {request.headers}" for request in server.requests)
        return {SECRET in each or LOGIN in each for each in seen}

    other, home = serve({"a": b"x"}), serve({}, meddle=redirect)
    url = home.url.replace("//", f"//me:{SECRET}@") if kind == "password" else home.url
    assert read(read_lines(f"{url}/{name}", storage_options=CREDENTIALS[kind])) == ["x"]
    assert (secrets_at(home), secrets_at(other)) == ({True}, {False})


def test_the_same_origin_keeps_them(serve):
    def redirect(request):
        if request.name == "old":
            request.status, request.extra = 301, {"Location": f"{server.url}/a"}

    server = serve({"a": b"x"}, meddle=redirect)
    url = server.url.replace("//", f"//me:{SECRET}@")
    assert read(read_lines(f"{url}/old", storage_options={"headers": {"X-Key": "k"}})) == ["x"]
    sent = server.gets("a")[0].headers
    assert (sent["authorization"], sent["x-key"]) == (f"Basic {LOGIN}", "k")
