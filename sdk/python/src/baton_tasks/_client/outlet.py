"""Sends each of an application's tasks its way: to the manager, into the caller's transaction, or to a test."""

import itertools
import os
from collections.abc import Iterator

from baton_tasks._client import transaction
from baton_tasks._client.backend import Backend
from baton_tasks._client.checking import refuse_change
from baton_tasks._client.manager import Manager, in_requests
from baton_tasks._client.row import Row


class Outlet:
    def __init__(self, url: str | None, token: str | None, schema: str | None, retry_for: float) -> None:
        self._settings, self._schema = (url, token, retry_for), schema
        # By process id: a forked child must use none of its parent's connections, locks or threads.
        self._managers: dict[int, Manager] = {}
        #: While it is set, it gets every task.
        self.test: Backend | None = None

    def backend(self) -> Backend:
        pid = os.getpid()
        # Made on first use, since an application may set BATON_URL after it has imported its tasks.
        return self.test or self._managers.get(pid) or self._managers.setdefault(pid, Manager(*self._settings))

    def store(self, rows: list[Row]) -> list[str]:
        ids: list[str] = []
        for connection, group in self._groups(rows):
            if connection is None:
                for request in in_requests(group):
                    ids += self.backend().submit(request)
            else:
                transaction.insert(connection, self._schema, group)
                ids += (row.id for row in group)
        return ids

    async def astore(self, rows: list[Row]) -> list[str]:
        ids: list[str] = []
        for connection, group in self._groups(rows):
            if connection is None:
                for request in in_requests(group):
                    ids += await self.backend().asubmit(request)
            else:
                await transaction.ainsert(connection, self._schema, group)
                ids += (row.id for row in group)
        return ids

    def _groups(self, rows: list[Row]) -> Iterator[tuple[object, list[Row]]]:
        refuse_change()
        for _, neighbours in itertools.groupby(rows, lambda row: id(row.connection)):
            group = list(neighbours)
            yield None if self.test else group[0].connection, group
