"""Where the modules of `_coordination`, `_queues`, `_waiting` and `train` have gone."""

MODULES: dict[str, str] = {
    "_coordination._coordinator": "_coordination.coordinator",
    "_coordination._looper": "_coordination.looper",
    "_coordination._runner": "_coordination.queue_runner",
    "_coordination._stop": "_coordination.coordinator",
    "_queues._blocking": "_queues.closable_queues",
    "_queues._kinds": "_queues.closable_queues",
    "_queues._queue": "_queues.closable_queues",
    "_waiting._stop": "_waiting.wait_queue",
    "train._batching": "train._input_ops",
    "train._producers": "train._input_ops",
    "train._readers": "train._record_readers",
    "train._session": "train._graph",
}
NAMES: dict[str, str] = {"train._readers:Reader": "train._record_readers:ReaderBase"}
