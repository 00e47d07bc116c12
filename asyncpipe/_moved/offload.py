MODULES: dict[str, str] = {
    "_batcher._batcher": "_batcher.batcher",
    "_batcher._statistics": "_batcher.dispatcher",
    "_offload._exceptions": "_offload.pickling",
    "_offload._processes": "_offload.executors",
    "_offload._threads": "_offload.executors",
}
NAMES: dict[str, str] = {}
