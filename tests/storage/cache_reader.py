"""python -m tests.storage.cache_reader PATTERN FOLDER LIMIT SEED

For each line of its input, it reads the files through the cache and prints their digest. A third
of its writes fail half way, as on a full disk. After the line "hang", it stops in mid-write.
"""

import errno
import hashlib
import io
import logging
import random
import sys
from functools import partial

from asyncpipe._storage import Storage, disk_cache

from .support import content


def main(pattern, folder, limit, seed):
    class Failing(io.FileIO):
        def write(self, data):
            super().write(data[: len(data) // 2])
            if order == "hang\n":
                print("hanging", flush=True)
                sys.stdin.read()
            raise OSError(errno.ENOSPC, "No space left on device")

    def open_on_a_filling_disk(path, mode):
        fails = mode != "rb" and (order == "hang\n" or rng.random() < 1 / 3)
        return (Failing if fails else open)(path, mode)

    rng, disk_cache.open = random.Random(seed), open_on_a_filling_disk
    logging.disable()
    while order := sys.stdin.readline():
        # With another window each time, the extents have other bounds.
        allowance = partial(min, rng.choice([100_000, 1_000_000, 10**9]))
        with Storage(
            allowance=allowance, cache_dir=folder, cache_bytes=int(limit) or None
        ) as storage:
            data = b"".join(content(storage, entry) for entry in storage.find([pattern]))
        print(hashlib.sha256(data).hexdigest(), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
