"""A job board: work that programs pull, in place of running a worker."""

import functools
import os
from typing import Any

from baton_tasks._client.claim import Claim
from baton_tasks._client.http import Http, path
from baton_tasks._client.manager import LONGEST_WAIT, REPLY_TIMEOUT, repeat
from baton_tasks._client.row import new_id
from baton_tasks._durations import Duration
from baton_tasks._json import encode

#: A job as the API shows it.
Job = dict[str, Any]

IDLE_CONNECTIONS = 8


class Board:
    """`url`, `token` and `retry_for` are as for `Baton`. Threads and forked processes can share one."""

    def __init__(self, name: str, *, url: str | None = None, token: str | None = None, retry_for: float = 30) -> None:
        self.name, self._retry_for = name, retry_for
        root = f"/v1/boards{path(name)}/jobs"
        self._new_http = functools.partial(Http, url, token, timeout=REPLY_TIMEOUT, keep=IDLE_CONNECTIONS, root=root)
        # By process id: a forked child must use none of its parent's connections.
        self._by_process = {os.getpid(): self._new_http()}

    def post(
        self,
        name: str,
        details: object = None,
        *,
        id: str | None = None,
        priority: int | None = None,
        reclaim_delay: Duration | None = None,
        max_restarts: int | None = None,
        retention: Duration | None = None,
    ) -> Job:
        """Gives the job, once it is stored. `details` is any JSON value."""
        job = {"name": name, "details": details, "id": new_id() if id is None else id, "priority": priority}
        job |= {"reclaim_delay": reclaim_delay, "max_restarts": max_restarts, "retention": retention}
        return self._request("POST", "", {key: value for key, value in job.items() if value is not None})

    def jobs(self, *, unclaimed: bool = False, wait: float = 0, limit: int = 100) -> list[Job]:
        """Those that have not ended, by priority and then age. If there is none, it can wait for up to 20 seconds."""
        query = f"?unclaimed={encode(bool(unclaimed))}&wait={min(wait, LONGEST_WAIT):.3f}&limit={limit:d}"
        return list(self._request("GET", query)["jobs"])

    def get(self, id: str) -> Job:
        return self._request("GET", path(id))

    def claim(self, id: str, owner: str, *, expiry: float = 30) -> Claim:
        """The claim lasts as long as this process does. It raises `Refused` with 409 if the job is not to be had.

        If the process is frozen or cut off, or dies after the manager has restarted, it lapses after `expiry` seconds.
        """
        # Not repeated: if the request did arrive, its claim has lapsed with its connection.
        body = encode({"owner": owner, "expiry": expiry, "hold": True, "owner_extends": True}).encode()
        claimed, connection, beats = self._http().hold(f"{path(id)}/claim", body)
        return Claim(claimed, connection, beats, expiry, self._request)

    def _http(self) -> Http:
        pid = os.getpid()
        return self._by_process.get(pid) or self._by_process.setdefault(pid, self._new_http())

    def _request(self, method: str, rest: str, body: object = None, repeats: bool = True) -> dict[str, Any]:
        text, patience = None if body is None else encode(body).encode(), self._retry_for if repeats else 0
        return repeat(lambda: self._http().request(method, rest, text, may_repeat=repeats), patience)
