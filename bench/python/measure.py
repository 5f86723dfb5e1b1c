"""The workloads that every Python client runs: `MODULE throughput|latency|enqueue SECONDS` prints figures as JSON.

The systems' rates differ a hundredfold, so each gets as many tasks as it can run in about that time.
"""

import json
import os
import statistics
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from work import SLOTS, check

BATCH = 1000
PATIENCE = 90


class Client(ABC):
    @abstractmethod
    def add(self, n: int) -> Any:
        """Submits one task, and gives its handle."""

    def submit(self, numbers: range) -> list[Any]:
        """The same for a batch, in the quickest way that the library has."""
        return [self.add(n) for n in numbers]

    @abstractmethod
    def stored(self) -> int:
        """Counts the results so far, which costs less than waiting for each."""

    @abstractmethod
    def result(self, handle: Any) -> object:
        """Waits for it."""

    def results(self, handles: list[Any]) -> Iterable[object]:
        """Of tasks that have ended."""
        return map(self.result, handles)


class Run:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.handles: list[Any] = []

    def wait_for_all(self) -> None:
        last, deadline = -1, 0.0
        while (stored := self.client.stored()) < len(self.handles):
            if stored > last:
                last, deadline = stored, time.monotonic() + PATIENCE
            if time.monotonic() > deadline:
                sys.exit(f"stuck at {stored} of {len(self.handles)} results")
            time.sleep(0.02)

    def batches(self, count: int) -> float:
        began, end = time.perf_counter(), len(self.handles) + count
        for first in range(len(self.handles), end, BATCH):
            self.handles += self.client.submit(range(first, min(first + BATCH, end)))
        self.wait_for_all()
        return time.perf_counter() - began

    def throughput(self, seconds: float) -> dict[str, float]:
        # The warm-up grows until it takes long enough to tell the rate.
        count = max(SLOTS, 20)
        while (took := self.batches(count)) < seconds / 4:
            count *= 3
        count = max(round(count * seconds / took), 2 * SLOTS)
        return {"rate": count / self.batches(count)}

    def one_by_one(self, seconds: float, waits: bool) -> list[float]:
        times: list[float] = []
        end = time.perf_counter() + seconds
        while len(times) < 2 or time.perf_counter() < end:
            n, began = len(self.handles), time.perf_counter()
            self.handles.append(self.client.add(n))
            if waits:
                check(n, self.client.result(self.handles[n]))
            times.append((time.perf_counter() - began) * 1000)
        return times

    def latency(self, seconds: float) -> dict[str, float]:
        self.one_by_one(seconds / 5, waits=True)
        cuts = statistics.quantiles(self.one_by_one(seconds, waits=True), n=100, method="inclusive")
        return {"p50_ms": cuts[49], "p99_ms": cuts[98]}

    def enqueue(self, seconds: float) -> dict[str, float]:
        return {"rate": 1000 / statistics.mean(self.one_by_one(seconds, waits=False))}


def main(client: Client) -> None:
    run = Run(client)
    # By its end the worker has started.
    run.batches(1)
    figures = getattr(run, sys.argv[1])(float(sys.argv[2]))
    run.wait_for_all()
    for n, result in zip(range(len(run.handles)), client.results(run.handles), strict=True):
        check(n, result)
    print(json.dumps(figures), flush=True)
    # Some libraries have threads that would wait for more.
    os._exit(0)
