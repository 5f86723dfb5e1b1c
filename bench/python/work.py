"""What Baton's workers and its peers' have in common."""

import sys

# Seconds for which a handler waits, as on a network.
WAIT = 0.1
# Of a durable function.
STEPS = 3


def work(n: int) -> dict[str, int]:
    return {"n": n}


async def pass_on(value: dict[str, int]) -> dict[str, int]:
    return value


def check(n: int, result: object) -> None:
    if result != {"n": n}:
        sys.exit(f"task {n} gave {result!r}")
