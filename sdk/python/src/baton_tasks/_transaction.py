"""Enqueues by an INSERT on the caller's own connection, so that the task exists only if its transaction commits."""

import importlib
import inspect
from collections.abc import Sequence
from typing import Any

#: An id, and the whole task as JSON.
Row = tuple[str, str]

MARKS = {
    "psycopg": "%s, %s",
    "psycopg2": "%s, %s",
    "django": "%s, %s",
    "sqlite3": "?, ?",
    "asyncpg": "$1, $2",
    "sqlalchemy": ":id, :task",
}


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


def statement(name: str, schema: str | None) -> str:
    table = f'"{schema}".tasks' if schema else "tasks"
    return f"INSERT INTO {table} (id, task) VALUES ({MARKS[name]}) ON CONFLICT (id) DO NOTHING"


def execute_in_sqlalchemy(connection: Any, sql: str, rows: Sequence[Row]) -> Any:
    text = importlib.import_module("sqlalchemy").text
    return connection.execute(text(sql), [{"id": id, "task": task} for id, task in rows])


def insert(connection: Any, schema: str | None, rows: Sequence[Row]) -> None:
    name = library(connection)
    if is_async(connection, name):
        raise TypeError("`connection` is async, so use `await task.aenqueue(...)`")
    sql = statement(name, schema)
    if name == "sqlalchemy":
        execute_in_sqlalchemy(connection, sql, rows)
    elif hasattr(connection, "executemany"):
        connection.executemany(sql, rows)
    else:
        with connection.cursor() as cursor:
            cursor.executemany(sql, rows)


async def ainsert(connection: Any, schema: str | None, rows: Sequence[Row]) -> None:
    name = library(connection)
    sql = statement(name, schema)
    if name == "django":
        await importlib.import_module("asgiref.sync").sync_to_async(insert)(connection, schema, rows)
    elif not is_async(connection, name):
        insert(connection, schema, rows)
    elif name == "sqlalchemy":
        await execute_in_sqlalchemy(connection, sql, rows)
    elif hasattr(connection, "executemany"):
        await connection.executemany(sql, rows)
    else:
        async with connection.cursor() as cursor:
            await cursor.executemany(sql, rows)
