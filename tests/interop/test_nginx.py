"""Reading from nginx, which each set of tests starts on loopback."""

import gzip
import os
import shutil
import socket
import subprocess
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import CheckpointError, DataError, list_files, read_lines, read_parquet

from ..storage.support import LINES, TEXT, read, state_after

CONFIGURATION = """
daemon off;
master_process off;
pid {folder}/pid;
events {{}}
http {{
    log_format sizes '$uri $body_bytes_sent';
    access_log {folder}/log sizes;
    {temporary}
    server {{
        listen 127.0.0.1:{port};
        root {folder}/root;
        autoindex on;
        gzip {gzip};
        gzip_types *;
        gzip_static {gzip_static};
        location /labelled/ {{ alias {folder}/root/; gzip off; add_header Content-Encoding gzip; }}
        location /unranged/ {{ alias {folder}/root/; max_ranges 0; }}
        location /moved/ {{ rewrite ^/moved(.*) $1 redirect; }}
        location /private/ {{ deny all; }}
    }}
}}
"""
TABLE = pa.table({"a": LINES, "b": LINES, "c": LINES})


@pytest.fixture(
    scope="module",
    params=[("off", "off"), ("on", "off"), ("off", "on"), ("on", "on"), ("on", "always")],
    ids=lambda pair: "gzip {}, gzip_static {}".format(*pair),
)
def nginx(request, tmp_path_factory):
    """Give its URL and the folder that it serves."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    assert program, "install nginx, as .ci/run does"
    folder = tmp_path_factory.mktemp("nginx")
    (root := folder / "root").mkdir()
    (root / "a.txt").write_bytes(TEXT * 3)
    (root / "plain.txt").write_bytes(TEXT * 3)
    (root / "a.txt.gz").write_bytes(packed := gzip.compress(TEXT * 3, 1))
    (root / "cut.txt.gz").write_bytes(packed[:-5000])
    (root / "empty.txt").touch()
    pq.write_table(TABLE, root / "table.parquet", row_group_size=500)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    settings = dict(zip(("gzip", "gzip_static"), request.param, strict=True))
    settings["temporary"] = " ".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "conf").write_text(CONFIGURATION.format(folder=folder, port=port, **settings))
    with subprocess.Popen([program, "-c", folder / "conf", "-e", folder / "errors"]) as process:
        try:
            while not (folder / "pid").exists():  # it is written once the port is open
                assert process.poll() is None, (folder / "errors").read_text()
                time.sleep(0.01)
            yield f"http://127.0.0.1:{port}", root
        finally:
            process.terminate()


@pytest.mark.parametrize(
    "name",
    ["a.txt", "plain.txt", "a.txt.gz", "labelled/a.txt.gz", "unranged/a.txt", "moved/plain.txt"],
)
def test_records_and_resume(nginx, name):
    pipe = read_lines([f"{nginx[0]}/empty.txt", f"{nginx[0]}/{name}"])
    first, state = state_after(pipe, 17_000)
    assert first + read(pipe, state=state) == LINES * 3


@pytest.mark.parametrize("folder", ["", "labelled/"])
def test_a_cut_file_gives_what_it_gives_on_disk(nginx, folder):
    outcomes = []
    for path in (f"{nginx[0]}/{folder}cut.txt.gz", nginx[1] / "cut.txt.gz"):
        found = []
        with pytest.raises(DataError, match="cut short") as caught:
            found.extend(read_lines(path))
        outcomes.append((found, caught.value.position))
    assert outcomes[0] == outcomes[1]


def test_parquet_fetches_only_its_column(nginx):
    url, root = nginx
    assert read(read_parquet(f"{url}/table.parquet", columns=["b"])) == [{"b": b} for b in LINES]
    log = map(str.split, (root.parent / "log").read_text().splitlines())
    sent = sum(int(size) for uri, size in log if uri == "/table.parquet")
    assert 0 < sent < 1.2 * (root / "table.parquet").stat().st_size / 3
    assert read(read_parquet(f"{url}/unranged/table.parquet")) == TABLE.to_pylist()


def test_a_glob_over_its_index(nginx):
    url, root = nginx
    (root / "parts").mkdir()
    for name in ("b", "a é"):
        (root / "parts" / f"{name}.txt").write_text(f"{name}\n{name}\n")
    assert len(read(list_files(f"{url}/parts/*.txt"))) == 2
    pipe = read_lines(f"{url}/parts/*.txt")
    first, state = state_after(pipe, 3)
    assert first + read(pipe, state=state) == ["a é", "a é", "b", "b"]
    (root / "parts" / "a é.txt").write_text("other\n")
    with pytest.raises(CheckpointError, match="size"):
        read(pipe, state=state)


def test_a_file_that_is_replaced_is_not_spliced(nginx):
    url, root = nginx
    (root / "live.txt").write_bytes(TEXT * 4)
    with read_lines(f"{url}/live.txt").open(max_buffer_bytes=1_000_000) as run:
        found = [next(run)]
        (root / "next").write_bytes(TEXT.upper() * 4)
        os.utime(root / "next", (0, 0))  # its tags count whole seconds
        (root / "next").replace(root / "live.txt")
        with pytest.raises(OSError, match="changed while"):
            found.extend(run)
    assert found == (LINES * 4)[: len(found)]


@pytest.mark.parametrize(
    ("name", "error"), [("no", FileNotFoundError), ("private/a", PermissionError)]
)
def test_refusals(nginx, name, error):
    with pytest.raises(error):
        read(read_lines(f"{nginx[0]}/{name}"))
