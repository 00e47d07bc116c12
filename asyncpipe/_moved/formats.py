MODULES: dict[str, str] = {
    "formats._columns": "_formats._columns",
    "formats._csv": "_formats._csv",
    "formats._csv._reader": "_formats._csv._reader",
    "formats._example": "_formats._example",
    "formats._fixed": "_formats._fixed",
    "formats._jsonl": "_formats._jsonl",
    "formats._lines": "_formats._lines",
    "formats._parquet": "_formats._parquet",
    "formats._tar": "_formats._tar",
    "formats._tfrecord": "_formats._tfrecord",
}
NAMES: dict[str, str] = {}
