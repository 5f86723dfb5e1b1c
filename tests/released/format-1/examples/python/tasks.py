"""A Python worker. From this directory: baton run baton.yaml"""

import hashlib
from pathlib import Path

from baton import Context, Permanent, Worker

worker = Worker()


@worker.method
def add(a: int, b: int) -> int:
    return a + b


@worker.method
def digest(paths: list[str], context: Context) -> dict[str, str]:
    digests = {}
    for done, path in enumerate(paths):
        context.progress(done / len(paths), path)
        if not Path(path).is_file():
            raise Permanent(f"there is no file {path}")
        digests[path] = hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return digests


if __name__ == "__main__":
    worker.run()
