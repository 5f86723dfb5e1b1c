"""What Baton's workers and its peers' have in common."""

import asyncio
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

# With a task's number, it makes params of about 500 bytes.
ORDER = json.loads((Path(__file__).parent.parent / "order.json").read_text())
# The handler that a trial's tasks name, and how many calls its worker takes at once.
METHOD, SLOTS = os.environ.get("BENCH_METHOD", "work"), int(os.environ.get("BENCH_SLOTS", 1))
# Seconds for which a handler waits, as on a network.
WAIT = 0.1
# Seconds for which a result is kept.
RETENTION = 3600
# Of a durable function.
STEPS = 3


def work(n: int, order: Any = None) -> dict[str, int]:
    return {"n": n}


async def returns(n: int, order: Any = None) -> dict[str, int]:
    return {"n": n}


def blocks(n: int, order: Any = None, seconds: float = WAIT) -> dict[str, int]:
    time.sleep(seconds)
    return {"n": n}


async def awaits(n: int, order: Any = None, seconds: float = WAIT) -> dict[str, int]:
    await asyncio.sleep(seconds)
    return {"n": n}


HANDLERS = {handler.__name__: handler for handler in (work, returns, blocks, awaits)}


async def pass_on(value: dict[str, int]) -> dict[str, int]:
    return value


def check(n: int, result: object) -> None:
    if result != {"n": n}:
        sys.exit(f"task {n} gave {result!r}")
