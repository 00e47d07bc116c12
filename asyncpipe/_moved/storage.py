MODULES: dict[str, str] = {"_storage._failures": "_storage.retry_policy"}
NAMES: dict[str, str] = {}
