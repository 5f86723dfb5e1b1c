"""Schedules that an application makes while it runs, such as one for each customer."""

from __future__ import annotations

import asyncio
import builtins
from collections.abc import Iterator
from typing import Any, cast

from baton_tasks._client.handle import Handle
from baton_tasks._client.outlet import Outlet
from baton_tasks._client.pages import pages, query_of
from baton_tasks._client.prepared import Prepared
from baton_tasks._client.views import Schedule
from baton_tasks._errors import Refused
from baton_tasks._json import encode


class Schedules:
    """`app.schedules`. Each method has a twin for async code, whose name begins with `a`."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet

    def put(self, id: str, task: Prepared[Any], *, cron: str, timezone: str | None = None) -> Schedule:
        """Makes the schedule, or changes it. A run that is under way ends as it began, and a pause stays."""
        if not isinstance(task, Prepared):
            raise TypeError(f"expected what `the_task.prepare(...)` gives, and not a {type(task).__name__}")
        if task._connection is not None:
            raise TypeError("a schedule cannot be put in a transaction, so its task cannot have a `connection`")
        timing = encode({"cron": cron, "timezone": timezone})[:-1].encode()
        return self._call("PUT", id, body=b'%s,"task":%s}' % (timing, task._to_store(task._id)))

    def get(self, id: str) -> Schedule:
        """It raises `Refused`, with the status 404, if there is none."""
        return self._call("GET", id)

    def list(self, **filters: str) -> builtins.list[Schedule]:
        """Oldest first. The filters are `group` and `app_name`."""
        query = query_of(filters, ("group", "app_name"))
        found: Iterator[builtins.list[Schedule]] = pages(self._outlet.backend(), "schedules", query, None)
        return [each for page in found for each in page]

    def pause(self, id: str) -> Schedule:
        """It starts no more runs. One that is under way ends as usual."""
        return self._call("POST", id, "pause")

    def resume(self, id: str) -> Schedule:
        """It goes on from its next time."""
        return self._call("POST", id, "resume")

    def trigger(self, id: str) -> Handle[Any]:
        """Runs it once now, as a task of its own, and leaves its next time alone."""
        return Handle(self._call("POST", id, "trigger")["id"], self._outlet.backend, lambda result: result)

    def delete(self, id: str) -> None:
        """Removes it, if it is there. A run that is under way ends as usual."""
        try:
            self._call("DELETE", id)
        except Refused as refusal:
            if refusal.status != 404:
                raise

    def _call(self, method: str, id: str, action: str = "", body: bytes | None = None) -> Schedule:
        if not isinstance(id, str) or not id:
            raise TypeError(f"a schedule's id is text, and not {id!r:.100}")
        return cast(Schedule, self._outlet.backend().schedule(method, id, action, body))

    async def aput(self, id: str, task: Prepared[Any], *, cron: str, timezone: str | None = None) -> Schedule:
        return await asyncio.to_thread(self.put, id, task, cron=cron, timezone=timezone)

    async def aget(self, id: str) -> Schedule:
        return await asyncio.to_thread(self.get, id)

    async def alist(self, **filters: str) -> builtins.list[Schedule]:
        return await asyncio.to_thread(self.list, **filters)

    async def apause(self, id: str) -> Schedule:
        return await asyncio.to_thread(self.pause, id)

    async def aresume(self, id: str) -> Schedule:
        return await asyncio.to_thread(self.resume, id)

    async def atrigger(self, id: str) -> Handle[Any]:
        return await asyncio.to_thread(self.trigger, id)

    async def adelete(self, id: str) -> None:
        await asyncio.to_thread(self.delete, id)
