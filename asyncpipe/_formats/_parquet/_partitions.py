"""The columns that Hive, Spark and pyarrow keep in the names of folders: `year=2024/`."""

from collections.abc import Sequence
from urllib.parse import unquote

from ..._storage import File, names_in

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_of(file: File, columns: Sequence[str] | None) -> dict[str, str | None]:
    """Without `columns`, only the folders below one that was listed count. The innermost wins."""
    folders = names_in(file.path)[:-1]
    if not columns:
        folders = folders[len(folders) - file.depth :]
    pairs = (folder.partition("=") for folder in folders)
    found = {unquote(key): unquote(value) for key, sign, value in pairs if key and sign}
    return {key: None if value == _NULL else value for key, value in found.items()}
