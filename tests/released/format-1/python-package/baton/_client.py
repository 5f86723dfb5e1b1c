"""A client for the manager's HTTP API."""

import http.client
import json
import os
import time
import urllib.parse
from collections.abc import Iterable, Mapping
from typing import Any

from baton._pipes import encode

#: A task as the API shows it.
Task = dict[str, Any]

# Seconds: for a reply, for one request that waits, and for a manager that is away during a wait.
REPLY_TIMEOUT = 120.0
LONGEST_WAIT = 30.0
LONGEST_OUTAGE = 60.0


class BatonError(Exception):
    """Any error of the client."""


class Refused(BatonError):
    """The manager refused the request; the message names the field and the cause."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


class Unreachable(BatonError):
    """The request may or may not have been carried out. Submitting a task that has an `id` is safe to repeat."""


class TaskFailed(BatonError):
    """The task failed or was cancelled."""

    def __init__(self, task: Task) -> None:
        error = task["error"] or {}
        super().__init__(f"task {task['id']} is {task['status']}: {error.get('type')}: {error.get('message')}")
        self.task = task


def task(method: str, params: Any = None, /, **fields: Any) -> Task:
    """A task of one stage, with any other `fields`. The params go by way of `kws`, so none is taken for a template."""
    if not isinstance(method, str):
        raise TypeError(f"give the method's name as text, not {method!r}")
    if method in ("_MAP_", "_TIMER_", "_MESSAGE_"):
        # Baton reads these params itself, and their templates are meant.
        return {"commands": [{"method": method, "params": params}], **fields}
    kws = {**fields.pop("kws", {}), "_params": {} if params is None else params}
    return {"commands": [{"method": method, "params": "[kws._params]"}], "kws": kws, **fields}


class Client:
    """`url` and `token` default to BATON_URL and BATON_TOKEN. Threads and forked processes can share one."""

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        self._url = urllib.parse.urlsplit(url or os.environ.get("BATON_URL") or "http://127.0.0.1:7420")
        if self._url.scheme not in ("http", "https") or not self._url.hostname:
            raise ValueError("the manager's URL must be like http://127.0.0.1:7420")
        self._headers = {"Content-Type": "application/json"}
        if token := token or os.environ.get("BATON_TOKEN"):
            if not token.isprintable():
                raise ValueError("the token cannot hold control characters")
            self._headers["Authorization"] = f"Bearer {token}"

    def submit(self, task: Mapping[str, Any]) -> str:
        """Gives the task's id, once it is stored."""
        return self.submit_all([task])[0]

    def submit_all(self, tasks: Iterable[Mapping[str, Any]]) -> list[str]:
        """Stores all of up to 10,000 tasks or none, and gives their ids."""
        return list(self._request("POST", "", encode([dict(task) for task in tasks]))["ids"])

    def get(self, id: str) -> Task:
        return self._request("GET", path(id))

    def wait(self, id: str, timeout: float | None = None) -> Task:
        """Gives the task when it is done, or raises `TimeoutError`. It outlasts a restart of the manager."""
        heard = time.monotonic()
        deadline = float("inf") if timeout is None else heard + timeout
        while True:
            seconds = max(0.0, min(LONGEST_WAIT, deadline - time.monotonic()))
            try:
                task = self._request("GET", f"{path(id)}?wait={seconds:.3f}")
            except Unreachable:
                if time.monotonic() >= min(deadline, heard + LONGEST_OUTAGE):
                    raise
                time.sleep(0.25)
                continue
            heard = time.monotonic()
            if task["done"]:
                return task
            if heard >= deadline:
                raise TimeoutError(f"task {id} is still {task['status']}")

    def result(self, id: str, timeout: float | None = None) -> Any:
        """Waits, and gives the last stage's result or raises `TaskFailed`."""
        task = self.wait(id, timeout)
        if task["status"] != "FINISHED":
            raise TaskFailed(task)
        return task["result"][-1]

    def overall_results(self, id: str) -> list[Any]:
        """The last result of each task in its tree that has `is_result`, or else its own. It does not wait."""
        return list(self._request("GET", f"{path(id)}/overall_results")["overall_results"])

    def cancel(self, id: str) -> Task:
        return self._request("POST", f"{path(id)}/cancel")

    def message(self, id: str, message: Any) -> Task:
        """Gives a task the result of its next `_MESSAGE_` stage."""
        return self._request("POST", f"{path(id)}/message", encode(message))

    def _request(self, method: str, rest: str, body: str | None = None) -> dict[str, Any]:
        kind = http.client.HTTPSConnection if self._url.scheme == "https" else http.client.HTTPConnection
        address = self._url.netloc.rpartition("@")[2]
        connection = kind(address, timeout=REPLY_TIMEOUT)
        try:
            connection.request(method, f"{self._url.path.rstrip('/')}/v1/tasks{rest}", body, self._headers)
            response = connection.getresponse()
            text = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise Unreachable(f"no answer from the manager at {address}: {error}") from error
        finally:
            connection.close()
        try:
            reply = dict(json.loads(text))
        except (TypeError, ValueError):
            raise Unreachable(f"{address} answered {response.status}, but not as a Baton manager") from None
        if response.status >= 500:
            raise Unreachable(reply.get("detail", response.reason))
        if response.status >= 300:
            raise Refused(response.status, reply.get("detail", response.reason))
        return reply


def path(id: str) -> str:
    return "/" + urllib.parse.quote(id, safe="")
