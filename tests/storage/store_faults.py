"""One suite of faults for every kind of store. A module imports these tests, and gives `store`.

The light tests run them on the disk and the web, and the interop tests on real clients.
"""

import io
import os
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import list_files, read_lines, read_parquet
from asyncpipe._storage import Storage

from .support import LINES, TEXT, TIGHT, content, read, state_after

TREE = {f"d/{folder}/{n}.txt": f"{folder}{n}\n".encode() for folder in "xyz" for n in range(3)}
IN_TREE = [data.decode().strip() for data in TREE.values()]
CHANGES = {
    "same size": bytes.upper,
    "longer": lambda text: text.upper() + b"more\n",
    "shorter": lambda text: text[: len(text) * 2 // 3],
    "empty": lambda text: b"",
}


class Served:
    """A store on a `server`. Its files' URLs start with `root`, and are read with `options`."""

    def __init__(self, server, root, options=None, *, has_markers=False, has_commits=False):
        self.server, self.root, self.options = server, root, options
        self.has_markers, self.has_commits = has_markers, has_commits

    def put(self, files):
        self.server.files.update(files)

    def delete(self, name):
        del self.server.files[name]

    def pipe(self, pattern, reader=read_lines, **options):
        return reader(f"{self.root}/{pattern}", storage_options=self.options, **options)


class OnDisk(Served):
    """A folder of this machine, by its path or through a URL."""

    def __init__(self, folder, scheme=""):
        super().__init__(None, scheme + folder.as_posix())
        self._folder, self._clock = folder, int(time.time())

    def put(self, files):
        self._clock += 1  # a disk's own clock is too coarse to tell two quick writes apart
        for name, data in files.items():
            (path := self._folder / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            os.utime(path, (self._clock, self._clock))

    def delete(self, name):
        (self._folder / name).unlink()


def has_bytes(request):
    """Whether it fetches a file. A glob is first tried as a file's name, which does not count."""
    is_other = request.is_listing or request.is_metadata or "*" in request.name
    return request.method == "GET" and not is_other


class TestEveryStore:
    def test_records_and_resume(self, store):
        store.put({"d/a.txt": TEXT, "d/empty.txt": b"", "d/z.txt": b"end\n", "d/z.csv": b"no\n"})
        for pattern in ("d/*.txt", "d/{a,empty,z}.txt"):
            first, state = state_after(store.pipe(pattern), 5000, **TIGHT)
            assert first + read(store.pipe(pattern), state=state) == [*LINES, "end"]

    @pytest.mark.parametrize("pattern", ["d/*/*.txt", "d/**", "**/*.txt", "[d]/[x-z]/[0-2].txt"])
    def test_a_glob_gives_sorted_urls_under_its_own_root(self, store, pattern):
        store.put({**TREE, "e/x/0.csv": b"no\n"})
        assert read(store.pipe(pattern, list_files)) == [f"{store.root}/{name}" for name in TREE]

    @pytest.mark.parametrize("pattern", ["d/x/9.txt", "d/x/*.csv", "d/w/*", "d/x/{0..9999998}.csv"])
    def test_what_is_missing_is_an_error(self, store, pattern):
        store.put(TREE)
        with pytest.raises(FileNotFoundError):
            read(store.pipe(pattern))

    def test_folder_markers_are_passed_over(self, store):
        pq.write_table(pa.table({"n": [1]}), table := io.BytesIO())
        store.put({**TREE, "t/k=a/0": table.getvalue(), "t/_SUCCESS": b""})
        if store.has_markers:
            store.put(dict.fromkeys(["d/", "d/x/", "d/empty/", "t/", "t/k=a/", "t/k=b/"], b""))
        for pattern in ("d/**", "d/*/*"):
            assert read(store.pipe(pattern, list_files)) == [f"{store.root}/{n}" for n in TREE]
            assert read(store.pipe(pattern)) == IN_TREE
        assert read(store.pipe("t/", read_parquet)) == [{"n": 1, "k": "a"}]

    @pytest.mark.parametrize("change", [*CHANGES, "deleted"])
    @pytest.mark.parametrize("pattern", ["a", "*"])
    def test_a_change_after_the_first_look(self, store, pattern, change):
        """As under `parts`, which cuts by the sizes of the listing, or in a second epoch."""
        store.put({"a": TEXT})
        with Storage(store.options) as storage:
            (entry,) = storage.probed(storage.find([f"{store.root}/{pattern}"]))
        store.delete("a") if change == "deleted" else store.put({"a": CHANGES[change](TEXT)})
        with Storage(store.options) as storage:
            if store.has_commits:
                assert content(storage, entry) == TEXT
                return
            with pytest.raises(OSError, match=None if change == "deleted" else "changed") as caught:
                content(storage, entry)
        assert isinstance(caught.value, FileNotFoundError) == (change == "deleted")

    @pytest.mark.parametrize("change", CHANGES)
    @pytest.mark.parametrize("parts", [None, 3])
    def test_a_change_in_mid_file_is_never_spliced(self, store, change, parts):
        store.put({"a": TEXT * 6})
        pipe, found = store.pipe("*", on_error="skip"), []
        with (pipe.shard(1, 0, parts=parts) if parts else pipe).open(**TIGHT) as run:
            found.append(next(run))
            store.put({"a": CHANGES[change](TEXT * 6)})
            if store.has_commits:
                assert sorted([*found, *run]) == sorted(LINES * 6)
                return
            with pytest.raises(OSError, match="changed while"):
                found.extend(run)
        assert set(found) <= set(LINES) and (parts or found == (LINES * 6)[: len(found)])

    def test_a_change_between_two_runs_is_read(self, store):
        for data in (b"old\n", b"new\n", b"longer\n"):
            store.put({"d/a": data})
            assert read(store.pipe("d/*")) == read(store.pipe("d/a")) == [data.decode().strip()]


class TestEveryServer:
    @pytest.mark.parametrize("status", [202, 408, 429, 500, 502, 503, 504])
    def test_a_passing_refusal_is_tried_again(self, store, status):
        def refuse_twice(request):
            if has_bytes(request) and len(refused) < 2:
                refused.append(request)
                request.status, request.body = status, b"<html>wait</html>" * len(refused[1:])

        store.put({"a": TEXT})
        refused, store.server.meddle = [], refuse_twice
        assert read(store.pipe("a")) == LINES and len(refused) == 2

    @pytest.mark.parametrize(
        ("status", "kind"), [(202, ConnectionError), (503, ConnectionError), (403, PermissionError)]
    )
    def test_a_lasting_refusal_is_an_error(self, store, status, kind):
        def refuse(request):
            if has_bytes(request):
                request.status, request.body = status, b"<html>no</html>"

        store.put({"a": TEXT})
        found, store.server.meddle = [], refuse
        with pytest.raises(kind):
            found.extend(store.pipe("a", retries=1, on_error="skip"))
        assert not found

    def test_a_cut_body_is_fetched_again(self, store):
        def cut_once(request):
            if has_bytes(request) and not cut:
                cut.append(request)
                request.cut = 1001

        store.put({"a": TEXT})
        cut, store.server.meddle = [], cut_once
        assert read(store.pipe("a")) == LINES and cut

    @pytest.mark.parametrize("pattern", ["d/*/*.txt", "d/**"])
    @pytest.mark.parametrize("fault", ["503 once", "503", "403"])
    def test_a_listing_is_complete_or_an_error(self, store, pattern, fault):
        """Each request of the listing fails in its turn: every folder, and every page."""

        def fail(request):
            if request.target == target and not (failed and fault == "503 once"):
                failed.append(request)
                request.status = int(fault[:3])

        store.put(TREE)
        pipe, server, errors = store.pipe(pattern, list_files, retries=1), store.server, 0
        whole, kind = read(pipe), PermissionError if fault == "403" else ConnectionError
        targets = dict.fromkeys(each.target for each in server.requests if each.is_listing)
        assert len(whole) == len(TREE) and len(targets) >= 4
        for target in targets:  # noqa: B007
            failed, server.meddle = [], fail
            try:
                assert read(pipe) == whole
            except kind:
                errors += 1
        assert errors == 0 if fault == "503 once" else errors >= 4

    @pytest.mark.parametrize("pattern", ["d/a", "d/*"])
    def test_a_second_run_reads_from_the_cache_until_the_file_changes(
        self, store, tmp_path, pattern
    ):
        def run():
            store.server.requests = []
            with Storage(store.options, cache_dir=tmp_path) as storage:
                (entry,) = storage.find([f"{store.root}/{pattern}"])
                data = content(storage, entry)
            return data, any(map(has_bytes, store.server.requests))

        for data in (TEXT, TEXT.upper(), TEXT[:100]):
            store.put({"d/a": data})
            assert [run(), run()] == [(data, True), (data, False)]
