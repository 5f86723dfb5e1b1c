"""Lists that the manager gives a page at a time."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from datetime import datetime
from typing import Any

from baton_tasks._client.backend import Backend

PAGE = 200


def query_of(filters: Mapping[str, object], known: Collection[str]) -> dict[str, str]:
    def text(name: str, value: object) -> str:
        if name not in known:
            raise TypeError(f"unknown filter `{name}`; there are {', '.join(sorted(known))}")
        if isinstance(value, datetime):
            return value.astimezone().isoformat()
        written = ",".join(value) if isinstance(value, list | tuple | set) else str(value)
        # The manager takes an empty filter for none, and would give every tenant's.
        if value is None or not written:
            raise ValueError(f"the filter `{name}` is {value!r}; to have no such filter, leave it out")
        return written

    return {name: text(name, value) for name, value in filters.items()}


def pages(backend: Backend, what: str, query: dict[str, str], limit: int | None) -> Iterator[list[Any]]:
    left, cursor = limit, dict[str, str]()
    while left is None or left > 0:
        page = backend.page(what, {**query, **cursor, "limit": str(min(left or PAGE, PAGE))})
        yield page[what]
        if not page["next"]:
            return
        left, cursor = None if left is None else left - len(page[what]), {"cursor": page["next"]}


async def each_async(all_pages: Iterator[list[Any]]) -> AsyncIterator[Any]:
    while (page := await asyncio.to_thread(next, all_pages, None)) is not None:
        for each in page:
            yield each
