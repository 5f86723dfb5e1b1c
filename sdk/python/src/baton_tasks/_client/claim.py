"""A claim on a job, which a thread keeps alive."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any, Protocol

from baton_tasks._client.connection import Connection
from baton_tasks._client.http import path
from baton_tasks._errors import Refused, Unreachable

#: The connections that hold this process's claims.
HELD: set[Connection] = set()


def let_go_in_child() -> None:
    """Otherwise a child that outlived this process would hold its claims."""
    while HELD:
        HELD.pop().disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=let_go_in_child)


class Request(Protocol):
    def __call__(self, method: str, rest: str, body: object = None, repeats: bool = True) -> dict[str, Any]: ...


class Claim:
    """What `board.claim` gives. Once it has lapsed or ended, its calls raise `Refused` with 409."""

    def __init__(
        self, claimed: dict[str, Any], connection: Connection, beats: Iterator[bytes], expiry: float, request: Request
    ) -> None:
        #: As it was when it was claimed, with the `logbook` of earlier owners.
        self.job: dict[str, Any] = claimed["job"]
        self._token, self._connection, self._request = claimed["claim"], connection, request
        self._closed = threading.Event()
        HELD.add(connection)
        threading.Thread(target=self._listen, args=[beats], name="baton-claim", daemon=True).start()
        threading.Thread(target=self._extend, args=[expiry], name="baton-claim", daemon=True).start()

    def __enter__(self) -> "Claim":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def log(self, entry: object) -> None:
        """Adds a JSON value to the job's logbook. It is not repeated if the manager is away, since it may be there."""
        self._call("logbook", {"entry": entry}, repeats=False)

    def consume(self, result: object = None) -> None:
        """Finishes the job."""
        self._end("consume", {"result": result}, "FINISHED")

    def trash(self, reason: str | None = None) -> None:
        """Fails the job for good."""
        self._end("trash", {"reason": reason}, "FAILED")

    def abandon(self) -> None:
        """Returns the job to the board."""
        self._end("abandon", {}, None)

    def close(self) -> None:
        """Lets the claim lapse, if it has not ended."""
        self._closed.set()
        self._connection.hang_up()

    def _call(self, verb: str, fields: dict[str, object], repeats: bool = True) -> None:
        self._request("POST", f"{path(self.job['id'])}/{verb}", {"claim": self._token, **fields}, repeats)

    def _end(self, verb: str, fields: dict[str, object], status: str | None) -> None:
        try:
            self._call(verb, fields, repeats=False)
        except Unreachable:
            try:
                self._call(verb, fields)
            except Refused as refusal:
                # The first request may have been carried out.
                if refusal.status != 409 or (status and not self._has_ended_as(status)):
                    raise
        self.close()

    def _has_ended_as(self, status: str) -> bool:
        job = self._request("GET", path(self.job["id"]))
        return bool(job["status"] == status and job["owner"] == self.job["owner"])

    def _listen(self, beats: Iterator[bytes]) -> None:
        with contextlib.suppress(OSError, ValueError):
            for _ in beats:
                pass
        HELD.discard(self._connection)
        self._connection.close()

    def _extend(self, expiry: float) -> None:
        pause = expiry / 3
        with contextlib.suppress(Refused):
            while not self._closed.wait(pause):
                try:
                    self._call("extend", {}, repeats=False)
                    pause = expiry / 3
                except Unreachable:
                    # The claim is still good, and the next manager must hear of it in time.
                    pause = min(pause, 1)
