"""Enqueues by an INSERT on the caller's own connection, so that the task exists only if its transaction commits."""

import importlib
import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

from baton_tasks._client.row import Row
from baton_tasks._errors import Refused

# How each library marks the values of a statement, by their number.
MARKS = {"psycopg": "%s", "psycopg2": "%s", "django": "%s", "sqlite3": "?", "asyncpg": "${}", "sqlalchemy": ":v{}"}
# Old versions of SQLite take no more than 999 values.
IDS_IN_A_QUERY = 500


def library(connection: Any) -> str:
    for kind in type(connection).__mro__:
        name = kind.__module__.partition(".")[0]
        # A pool or an engine would commit by itself, outside the caller's transaction.
        if name in MARKS and not kind.__name__.endswith(("Pool", "Engine")):
            return name
    raise TypeError(
        f"`connection` is a {type(connection).__name__}; give a connection of psycopg, asyncpg, SQLAlchemy, Django or "
        "sqlite3, or a session of SQLAlchemy"
    )


def is_async(connection: Any, name: str) -> bool:
    return name == "asyncpg" or inspect.iscoroutinefunction(getattr(connection, "execute", None))


class Statements:
    """The SQL for some rows, and its values, in the form that one library takes."""

    def __init__(self, name: str, schema: str | None, rows: Sequence[Row]) -> None:
        self._name, self._rows = name, rows
        self._table = f'"{schema}".tasks' if schema else "tasks"

    def _sql(self, text: str, count: int) -> Any:
        text = text.format(", ".join(MARKS[self._name].format(number + 1) for number in range(count)))
        return importlib.import_module("sqlalchemy").text(text) if self._name == "sqlalchemy" else text

    def _values(self, *values: str) -> Any:
        return {f"v{number}": each for number, each in enumerate(values, 1)} if self._name == "sqlalchemy" else values

    def insert(self) -> tuple[Any, list[Any]]:
        # A conflict that raised would abort the caller's transaction.
        sql = self._sql(f"INSERT INTO {self._table} (id, task) VALUES ({{}}) ON CONFLICT (id) DO NOTHING", 2)
        return sql, [self._values(row.id, row.text.decode()) for row in self._rows]

    def look_ups(self) -> Iterator[tuple[Any, Any]]:
        """They follow the insert, and so see what another transaction has stored meanwhile."""
        named = [row.id for row in self._rows if row.is_named]
        for start in range(0, len(named), IDS_IN_A_QUERY):
            ids = named[start : start + IDS_IN_A_QUERY]
            sql = self._sql(f"SELECT id, task, commands, status, cron FROM {self._table} WHERE id IN ({{}})", len(ids))
            yield sql, self._values(*ids)


def work_of(task: str | bytes | None, commands: str | None = None) -> list[tuple[Any, Any]] | None:
    """The manager clears `task` once it has read it, and keeps the stages in `commands`."""
    try:
        stages = json.loads(task)["commands"] if task else json.loads(commands or "")
        return [(stage["method"], {} if stage.get("params") is None else stage["params"]) for stage in stages]
    except (ValueError, LookupError, TypeError, AttributeError):
        return None


def refuse_other_tasks(rows: Sequence[Row], found: Sequence[Any]) -> None:
    columns = (each.values() if isinstance(each, Mapping) else each for each in found)
    stored = {id: rest for id, *rest in columns}
    for row in rows:
        if row.id in stored:
            task, commands, status, cron = stored[row.id]
            if cron and status == "CANCELLED":
                raise Refused(409, f"id: the schedule `{row.id}` is cancelled; enqueue it outside a transaction")
            if task != row.text.decode() and work_of(task, commands) != work_of(row.text):
                raise Refused(409, f"id: a different task already has the id `{row.id}`")


def cursor_of(connection: Any, name: str) -> Any:
    """Its rows are tuples, whatever the application has chosen for its own."""
    cursor = connection.cursor() if hasattr(connection, "cursor") else connection.connection.cursor()
    if name == "psycopg" and any("RawCursor" in kind.__name__ for kind in type(cursor).__mro__):
        # It marks values in another way.
        psycopg = importlib.import_module("psycopg")
        cursor = (psycopg.AsyncCursor if is_async(cursor, name) else psycopg.Cursor)(cursor.connection)
    if name in ("psycopg", "sqlite3"):
        cursor.row_factory = importlib.import_module("psycopg.rows").tuple_row if name == "psycopg" else None
    return cursor


def bind_of(session: Any) -> dict[str, Any]:
    """A session of SQLAlchemy that has only `binds` must be told which one plain SQL is for."""
    if hasattr(session, "registry"):
        session = session.registry()
    session = getattr(session, "sync_session", session)
    binds = set((getattr(session, "binds", None) or getattr(session, "_Session__binds", {})).values())
    if not binds or session.bind is not None:
        return {}
    if len(binds) > 1:
        raise TypeError(
            "the session has several databases; give the connection of the one that has Baton's tables, such as "
            '`session.connection(bind_arguments={"mapper": Order})`'
        )
    return {"bind_arguments": {"bind": binds.pop()}}


def insert(connection: Any, schema: str | None, rows: Sequence[Row]) -> None:
    name = library(connection)
    if is_async(connection, name):
        raise TypeError("`connection` is async, so use `await task.aenqueue(...)`")
    statements, found = Statements(name, schema, rows), list[Any]()
    if name == "sqlalchemy":
        connection.execute(*statements.insert(), **bind_of(connection))
        for query in statements.look_ups():
            found += connection.execute(*query, **bind_of(connection)).fetchall()
    else:
        with closing(cursor_of(connection, name)) as cursor:
            cursor.executemany(*statements.insert())
            for query in statements.look_ups():
                cursor.execute(*query)
                found += cursor.fetchall()
    refuse_other_tasks(rows, found)


async def ainsert(connection: Any, schema: str | None, rows: Sequence[Row]) -> None:
    name = library(connection)
    if name == "django":
        await importlib.import_module("asgiref.sync").sync_to_async(insert)(connection, schema, rows)
        return
    if not is_async(connection, name):
        return insert(connection, schema, rows)
    statements, found = Statements(name, schema, rows), list[Any]()
    if name == "sqlalchemy":
        await connection.execute(*statements.insert(), **bind_of(connection))
        for query in statements.look_ups():
            found += (await connection.execute(*query, **bind_of(connection))).fetchall()
    elif name == "asyncpg":
        await connection.executemany(*statements.insert())
        for sql, values in statements.look_ups():
            found += await connection.fetch(sql, *values)
    else:
        async with cursor_of(connection, name) as cursor:
            await cursor.executemany(*statements.insert())
            for query in statements.look_ups():
                await cursor.execute(*query)
                found += await cursor.fetchall()
    refuse_other_tasks(rows, found)
