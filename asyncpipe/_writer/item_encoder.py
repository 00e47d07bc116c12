"""From a pipeline's items to encoded records and failures, each with the folder that gets it.

Nothing is written here. So an item is known to be sound, all of it, before any file gets a part.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from .._collate import unstack
from .._errors import DataError, Failure, add_note, as_failure, redact, show
from .._formats import EncodedRecords, rows_of
from .._waiting import clock
from .output_files import OutputFiles
from .output_path import FAILURES, WriteOptions, is_partition


class EncodedItems(NamedTuple):
    """Some items, up to the first that cannot be written. `error` says what is wrong with that."""

    sound: int  # how many items
    records: dict[str, EncodedRecords]  # by folder
    failures: list[Failure]  # that stood in lists, beside records
    # A call, since the file that an error names is known only once the sound items are written.
    error: Callable[[], BaseException] | None


class ItemEncoder:
    """Applies `batches` and `partition` to items, and has the format encode their records."""

    def __init__(self, options: WriteOptions, files: OutputFiles) -> None:
        self._options, self._files = options, files
        self.partition_called_at = math.inf  # while the user's function runs: since when

    def groups(self, items: list[Any]) -> list[tuple[bool, list[Any]]]:
        """Divide items into rows that have only failures (true), and groups to `encode` (false).

        A group is either one list or batch, or any number of items that are each a record.
        """
        if not self._options.batches and not {Failure, list} & set(map(type, items)):
            return [(False, items)] if items else []
        groups: list[tuple[bool, list[Any]]] = []
        for kind, row in groupby(items, self._kind_of):
            if kind == "alone":
                groups += [(False, [item]) for item in row]
            else:
                groups.append((kind == "failed", list(row)))
        return groups

    def encode(self, group: list[Any], first: int) -> EncodedItems:
        """Encode a group whose first item has the index `first` in the pipeline's output."""
        is_batch = self._options.batches
        try:
            records, failures = self._records_in(group)
            folders, error = self._partition(records, first)
        except DataError as misfit:
            return EncodedItems(0, {}, [], partial(self._explain, misfit, group[0], first, None))
        count = len(group)
        if error is not None:
            count = 0 if is_batch else len(folders or ())
        while count:
            if not is_batch:
                records, folders = records[:count], folders and folders[:count]
            try:
                return EncodedItems(count, self._by_folder(records, folders), failures, error)
            except DataError as misfit:
                position = misfit.position
                folder = None if folders is None or position is None else folders[position]
                count = 0 if is_batch else position or 0
                error = partial(self._explain, misfit, group[count], first + count, folder)
        return EncodedItems(0, {}, [], error)

    def encode_failures(self, failures: list[Failure]) -> EncodedRecords:
        encoder = self._files.encoder_of(FAILURES)
        rows = [
            {
                "item": failure.item,
                "stage": failure.stage,
                "error": type(failure.error).__name__,
                "message": _text_of(failure.error, str),
            }
            for failure in failures
        ]
        for row in rows:
            try:
                encoder.encode([row])
            except DataError:
                row["item"] = _text_of(row["item"], repr)
        return encoder.encode(rows)

    def _kind_of(self, item: Any) -> str:
        kinds = set(map(type, item)) if type(item) is list else {type(item)}
        if kinds == {Failure}:
            return "failed"
        return "alone" if self._options.batches or Failure in kinds else "record"

    def _records_in(self, group: list[Any]) -> tuple[Any, list[Failure]]:
        """Return a list of records or a dict of columns, and the failures that were among them."""
        item, is_batch = group[0], self._options.batches
        if type(item) is list and Failure in set(map(type, item)):
            rest = [each for each in item if type(each) is not Failure]
            return rest if is_batch else [rest], [each for each in item if type(each) is Failure]
        if not is_batch:
            return group, []
        if isinstance(item, list):
            return item if type(item) is list else unstack(item), []
        if not isinstance(item, Mapping):
            raise DataError(
                "with batches=True an item must be a list of records or a dict of columns, "
                f"got {type(item).__name__}"
            )
        return item, []

    def _partition(
        self, records: Any, first: int
    ) -> tuple[list[str] | None, Callable[[], BaseException] | None]:
        """Return the folders of the records, up to the first for which that fails, and why."""
        if (partition := self._options.partition) is None:
            return None, None
        if isinstance(records, Mapping):
            records = rows_of(records)
        folders: list[str] = []
        checked: dict[str, str] = {}
        try:
            for record in records:
                self.partition_called_at = clock()
                name = partition(record)
                if not isinstance(name, str) or name not in checked:
                    checked[name] = _checked_folder(name)
                folders.append(checked[name])
        except Exception as raised:
            error, index = as_failure(raised), first + len(folders) * (not self._options.batches)
            place = f"in the partition function of {self._options.path}, on item {index}"
            add_note(error, f"{place}: {show(records[len(folders)])}")
            return folders, lambda: error
        finally:
            self.partition_called_at = math.inf
        return folders, None

    def _by_folder(self, records: Any, folders: list[str] | None) -> dict[str, EncodedRecords]:
        """Raise a `DataError` whose position is that of a bad record."""
        encoded = self._files.encoder.encode(records)
        if folders is None:
            self._files.check("", encoded)
            return {"": encoded}
        positions: dict[str, list[int]] = {}
        for position, folder in enumerate(folders):
            positions.setdefault(folder, []).append(position)
        shares = {folder: encoded.take(own) for folder, own in positions.items()}
        for folder, share in shares.items():
            try:
                self._files.check(folder, share)
            except DataError as error:
                error.position = positions[folder][error.position or 0]
                raise
        return shares

    def _explain(self, misfit: DataError, item: Any, index: int, folder: str | None) -> DataError:
        """Add the file and the item to the cause that a format gives."""
        path = self._options.path
        if self._options.partition is not None and folder is None:
            file = path.shown(f"*/{path.pattern}")
        else:
            file = path.shown(self._files.next_name(folder or ""))
        which = f"item {index}"
        if self._options.batches and misfit.position is not None:
            which = f"record {misfit.position} of {which}"
        error = DataError(f"cannot write {which} to {file}: {misfit}", file, index)
        add_note(error, f"the item is {show(item)}")
        return error


def _checked_folder(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"partition must return a str, such as 'lang=en', got {show(name)}")
    if not is_partition(name):
        raise ValueError(
            "partition must return the name of one folder that is not hidden, such as 'lang=en', "
            f"got {show(name)}"
        )
    return str.__str__(name)  # without the class of an enum, or of numpy


def _text_of(value: object, to_text: Callable[[object], str]) -> str:
    try:
        return redact(to_text(value))
    except Exception:
        return f"<{type(value).__name__}>"
