MODULES: dict[str, str] = {
    "_coordination._coordinator": "_coordination.coordinator",
    "_coordination._looper": "_coordination.looper",
    "_coordination._runner": "_coordination.queue_runner",
    "_coordination._stop": "_coordination.coordinator",
    "_waiting._stop": "_waiting.wait_queue",
}
NAMES: dict[str, str] = {}
