"""The commit protocol: the order of file operations that survives a kill or a power cut.

A file is written under a hidden, temporary name in its own folder. A commit has three steps, and
each is durable before the next begins:

1. Sync the temporary files, and the folders that have new ones.
2. Replace the hidden state. This one rename is the commit. The state says where the pipeline goes
   on, how many files are finished in each folder, and how long each growing file is.
3. Give the finished files their final names.

So after a crash, the state decides the fate of each temporary file by its number. A finished one
still needs step 3, a growing one is cut back, and any other was never committed and is removed.
Recovery can itself be cut short at any point, and done again.
"""

import errno
import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

from .._errors import CheckpointError
from .destinations import Destination
from .job_state import JobState, parse_state
from .output_path import FAILURES, OutputPath, is_job_folder, join

T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

_SYNCS_AT_ONCE = 16


class FileId(NamedTuple):
    """Which file of a job is meant."""

    folder: str
    number: int


class FileChanges(NamedTuple):
    """What has happened to the files since the last commit."""

    created: list[FileId]
    grown: list[FileId]  # unfinished, with bytes that are not synced
    finished: list[FileId]  # each has been through `Committer.sync`


class Committer:
    """Takes a job's folder from one committed state to the next, and back to one after a crash."""

    def __init__(self, path: OutputPath, destination: Destination) -> None:
        self._path, self._destination = path, destination

    def sync(self, file: FileId) -> None:
        """Step 1 for one file. A finished file has it at once, as that may be a long upload."""
        with self._path.naming_errors(self._path.final(*file)):
            self._destination.sync(self._path.temporary(*file))

    def commit(self, state: JobState, changes: FileChanges) -> list[str]:
        """Return the paths of the data files that have appeared."""
        path, destination = self._path, self._destination
        _call_for_each(self.sync, changes.grown)
        with path.naming_errors(path.state):
            if changes.created:  # whose folders may be new too
                self._sync_folders([*changes.created, FileId("", 0)])

            destination.create(path.next_state, path.state)
            destination.append(path.next_state, state.to_bytes())
            destination.sync(path.next_state)
            destination.rename(path.next_state, path.state)
            destination.sync_folder("")

        return self._publish(changes.finished)

    def load(self) -> JobState | None:
        """Read the last commit, if there is one."""
        if self._path.state not in self._destination.list("").files:
            return None
        return parse_state(self._destination.read(self._path.state))

    def recover(self, state: JobState) -> list[str]:
        """Make the files agree with `state`. Return the paths of data files that have appeared."""
        path, destination = self._path, self._destination
        final, temporary = self._our_files(state.partitioned)
        self._refuse_strangers(state, final)
        # If the last run was only killed, its renames can be seen, but may not yet be durable.
        self._sync_folders([*final, FileId("", 0)])
        for folder, entry in state.growing.items():
            file = FileId(folder, state.finished.get(folder, 0))
            if not destination.cut_back(name := path.temporary(*file), entry["size"]):
                raise CheckpointError(
                    f"the unfinished file {path.shown(name)} cannot be continued: it is missing, "
                    f"has less than its {entry['size']} committed bytes, or is not on a local disk"
                )
            temporary.remove(file)
        finished = {each for each in temporary if each.number < state.finished.get(each.folder, 0)}
        # These need no sync: if a power cut brings them back, they are removed again.
        for file in temporary - finished:
            destination.remove(path.temporary(*file))
        if path.next_state in destination.list("").files:
            destination.remove(path.next_state)
        destination.abort_uploads(lambda name: self._is_ours(name, state.partitioned))
        if missing := sum(state.finished.values()) - len(final | finished):
            logger.warning(
                "%d files that were written to %s are gone, and are not written again: "
                "pass overwrite=True to start afresh",
                *(missing, path),
            )
        return self._publish(sorted(finished))

    def clear(self, partitioned: bool) -> None:
        """Remove the job. The state goes first, so a crash cannot leave one without its files."""
        path, destination = self._path, self._destination
        if path.state in destination.list("").files:
            destination.remove(path.state)
        destination.sync_folder("")
        final, temporary = self._our_files(partitioned)
        for file in final:
            destination.remove(path.final(*file))
        for file in temporary:
            destination.remove(path.temporary(*file))
        self._sync_folders(final)

    def _publish(self, files: list[FileId]) -> list[str]:
        path = self._path
        for file in files:
            with path.naming_errors(path.final(*file)):
                self._destination.rename(path.temporary(*file), path.final(*file))
        self._sync_folders(files)
        return [path.full(path.final(*file)) for file in files if file.folder != FAILURES]

    def _sync_folders(self, files: Iterable[FileId]) -> None:
        _call_for_each(self._destination.sync_folder, sorted({file.folder for file in files}))

    def _our_files(self, partitioned: bool) -> tuple[set[FileId], set[FileId]]:
        """Find the files with a final name, and those with a temporary one."""
        final: set[FileId] = set()
        temporary: set[FileId] = set()
        for folder, name in self._listing(partitioned):
            if (number := self._path.number_of(folder, name)) is not None:
                is_final = join(folder, name) == self._path.final(folder, number)
                (final if is_final else temporary).add(FileId(folder, number))
        return final, temporary

    def _listing(self, partitioned: bool) -> Iterator[tuple[str, str]]:
        top = self._destination.list("")
        if not partitioned:
            yield from (("", name) for name in top.files)
        for folder in top.folders:
            if is_job_folder(folder, partitioned):
                yield from ((folder, name) for name in self._destination.list(folder).files)

    def _is_ours(self, name: str, partitioned: bool) -> bool:
        folder, _, file = name.rpartition("/")
        is_in_place = is_job_folder(folder, partitioned)
        return is_in_place and self._path.number_of(folder, file) is not None

    def _refuse_strangers(self, state: JobState, final: set[FileId]) -> None:
        """Fail if a file has a name that this job would go on to write."""
        strangers = [each for each in final if each.number >= state.finished.get(each.folder, 0)]
        if strangers:
            problem = (
                "A file matches the writer's path, but no state of this job accounts for it. "
                "Pass overwrite=True to remove such files and start afresh"
            )
            name = self._path.final(*min(strangers))
            raise FileExistsError(errno.EEXIST, problem, self._path.shown(name))


def _call_for_each(sync: Callable[[T], None], targets: list[T]) -> None:
    """Sync many files at once, since a disk serves those that wait together with one flush."""
    if len(targets) < _SYNCS_AT_ONCE:
        for target in targets:
            sync(target)
    else:
        with ThreadPoolExecutor(_SYNCS_AT_ONCE, "asyncpipe sync") as pool:
            list(pool.map(sync, targets))
