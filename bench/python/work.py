"""What Baton's workers and its peers' have in common."""

import sys

# Seconds for which a handler waits, as on a network.
WAIT = 0.1


def work(n: int) -> dict[str, int]:
    return {"n": n}


def check(n: int, result: object) -> None:
    if result != {"n": n}:
        sys.exit(f"task {n} gave {result!r}")
