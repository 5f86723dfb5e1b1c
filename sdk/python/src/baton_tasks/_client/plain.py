"""The lower-level client, whose tasks are plain dicts."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

from baton_tasks._client.http import Http, path
from baton_tasks._client.options import with_zones
from baton_tasks._errors import TaskFailed, Unreachable
from baton_tasks._json import encode

#: A task as the API shows it.
Task = dict[str, Any]

# Seconds: for a reply, for one request that waits, and for a manager that is away during a wait.
REPLY_TIMEOUT = 120.0
LONGEST_WAIT = 30.0
LONGEST_OUTAGE = 60.0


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
        # It keeps no connection: a request that met one closing could not be repeated, since its tasks may have no id.
        self._http = Http(url, token, timeout=REPLY_TIMEOUT, keep=0)
        self._executors = Http(url, token, timeout=REPLY_TIMEOUT, keep=0, root="/v1/executors")

    def submit(self, task: Mapping[str, Any]) -> str:
        """Gives the task's id, once it is stored."""
        return self.submit_all([task])[0]

    def submit_all(self, tasks: Iterable[Mapping[str, Any]]) -> list[str]:
        """Stores all of up to 10,000 tasks or none, and gives their ids."""
        return list(self._request("POST", "", encode([with_zones(task) for task in tasks]))["ids"])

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

    def executors(self) -> list[dict[str, Any]]:
        """Those that are alive, each with its `id`, `app_name` and `methods`."""
        return list(self._executors.request("GET", "")["executors"])

    def _request(self, method: str, rest: str, body: str | None = None) -> dict[str, Any]:
        return self._http.request(method, rest, None if body is None else body.encode())
