MODULES: dict[str, str] = {
    "_pipeline._fingerprint": "_stages.files.fingerprint",
    "_pipeline._readers": "_pipeline.readers",
    "_pipeline._stages.files": "_stages.files.read_records",
    "_stages._files": "_stages.files.read_records",
    "_stages._listing": "_stages.files.list_files",
    "_stages._tables": "_stages.files.read_columns",
}
NAMES: dict[str, str] = {}
