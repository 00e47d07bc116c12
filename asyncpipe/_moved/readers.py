MODULES: dict[str, str] = {
    "_pipeline._readers": "_pipeline.readers",
    "_pipeline._stages.files": "_stages.files.read_records",
    "_stages._files": "_stages.files.read_records",
    "_stages._listing": "_stages.files.list_files",
    "_stages._tables": "_stages.files.read_records",
}
NAMES: dict[str, str] = {
    "_pipeline._readers:_ReadInTurn": "_stages.files:ReadInTurn",
    "_pipeline._stages.files:ListFiles": "_stages.files:ListFiles",
    # A `ReadInTurn` held this function, and drops it when it is loaded, so any callable will do.
    "_stages._files:_read_one": "_stages.files:Read",
    "_stages._listing:_Part": "_stages.files.list_files:PartOfListing",
    "_stages._tables:ReadColumns": "_stages.files:ReadColumns",
}
