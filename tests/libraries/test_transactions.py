"""Enqueueing inside the caller's own transaction."""

import asyncio
import sqlite3
import uuid
from contextlib import closing

import asyncpg
import psycopg
import pytest
import sqlalchemy
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session
from support import PATIENCE, Project, failure, until

from baton_tasks import Refused


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("transactions")) as project:
        project.manager()
        project.worker("handlers:app")
        yield project


async def by_psycopg(url, same, commits):
    with psycopg.connect(url) as connection, connection.transaction(force_rollback=not commits):
        return same.using(connection=connection).enqueue(value="100% [0] \0")


async def by_async_psycopg(url, same, commits):
    async with await psycopg.AsyncConnection.connect(url) as connection:
        with pytest.raises(TypeError, match="aenqueue"):
            same.using(connection=connection).enqueue(value=1)
        async with connection.transaction(force_rollback=not commits):
            return await same.using(connection=connection).aenqueue(value="100% [0] \0")


async def by_asyncpg(url, same, commits):
    async with asyncpg.create_pool(url, min_size=1) as pool, pool.acquire() as connection:
        with pytest.raises(TypeError, match="give a connection"):
            await same.using(connection=pool).aenqueue(value=1)
        await (transaction := connection.transaction()).start()
        handle = await same.using(connection=connection).aenqueue(value="100% [0] \0")
        await (transaction.commit() if commits else transaction.rollback())
    return handle


async def by_sqlalchemy(url, same, commits):
    engine = sqlalchemy.create_engine(url.replace("postgres:", "postgresql+psycopg:"), poolclass=sqlalchemy.NullPool)
    with Session(engine) as session:
        handle = same.using(connection=session).enqueue(value="100% [0] \0")
        session.commit() if commits else session.rollback()
    return handle


async def by_async_sqlalchemy(url, same, commits):
    engine = create_async_engine(url.replace("postgres:", "postgresql+asyncpg:"), poolclass=sqlalchemy.NullPool)
    async with AsyncSession(engine) as session:
        handle = await same.using(connection=session).aenqueue(value="100% [0] \0")
        await (session.commit() if commits else session.rollback())
    return handle


async def by_raw_cursor(url, same, commits):
    connection = psycopg.connect(url, cursor_factory=psycopg.RawCursor)
    with connection, connection.transaction(force_rollback=not commits):
        return same.using(connection=connection).enqueue(value="100% [0] \0")


async def by_binds(url, same, commits):
    address = url.replace("postgres:", "postgresql+psycopg:")
    one, other = (sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool) for _ in range(2))
    orders, users = (sqlalchemy.Table(name, sqlalchemy.MetaData()) for name in ("orders", "users"))
    with Session(binds={orders: one, users: other}) as session, pytest.raises(TypeError, match="several databases"):
        same.using(connection=session).enqueue(value=1)
    with Session(binds={orders: one, users: one}) as session:
        handle = same.using(connection=session).enqueue(value="100% [0] \0")
        session.commit() if commits else session.rollback()
    return handle


async def by_django(url, same, commits):
    import django
    from django.conf import settings
    from django.db import connection, transaction

    given = psycopg.conninfo.conninfo_to_dict(url)
    database = {"NAME": given["dbname"], "USER": given["user"], "HOST": given["host"], "PORT": given["port"]}
    if not settings.configured:
        settings.configure(DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}})
        django.setup()

    def view():
        with closing(connection), transaction.atomic():
            handle = same.using(connection=connection).enqueue(value="100% [0] \0")
            transaction.set_rollback(not commits)
        return handle

    return await asyncio.to_thread(view)


WAYS = [
    by_psycopg,
    by_async_psycopg,
    by_raw_cursor,
    by_asyncpg,
    by_sqlalchemy,
    by_async_sqlalchemy,
    by_binds,
    by_django,
]


@pytest.mark.parametrize("by", WAYS)
def test_a_task_exists_only_if_its_transaction_commits(shop, by):
    same = shop.app.remote("same")
    rolled_back, committed = (asyncio.run(by(shop.database_url, same, commits)) for commits in (False, True))
    assert committed.result(PATIENCE) == "100% [0] \0"
    assert shop.api(f"tasks/{rolled_back.id}") is None


@pytest.mark.parametrize("by", WAYS)
def test_an_id_can_be_used_again_only_for_the_same_task(shop, by):
    repeated, taken = (shop.app.remote("same").using(id=str(uuid.uuid4())) for _ in range(2))
    for _ in range(2):
        assert asyncio.run(by(shop.database_url, repeated, True)).result(PATIENCE) == "100% [0] \0"
    taken.enqueue(value="another")
    with pytest.raises(Refused, match="a different task already has the id"):
        asyncio.run(by(shop.database_url, taken, True))


@pytest.fixture(params=["postgres", "sqlite"])
def database(request, project):
    if request.param == "postgres":
        project.manager()
        project.worker("handlers:app")
        connection = psycopg.connect(project.database_url)
    else:
        project.dev("handlers:app")
        connection = sqlite3.connect(project.directory / "baton.db", timeout=PATIENCE)
    with closing(connection):
        yield connection


def test_a_refused_id_leaves_the_transaction_usable(project, database):
    database.row_factory = sqlite3.Row if isinstance(database, sqlite3.Connection) else psycopg.rows.namedtuple_row
    same = project.app.remote("same").using(connection=database)
    first = same.using(id="one").enqueue(value=1)
    with pytest.raises(Refused, match="a different task already has the id `one`") as refused:
        same.using(id="one").enqueue(value=2)
    second = same.enqueue(value=3)
    database.commit()
    assert (refused.value.status, first.result(PATIENCE), second.result(PATIENCE)) == (409, 1, 3)


def test_a_duplicates_handle_stands_for_the_task_that_has_its_key(project, database):
    same = project.app.remote("same").using(unique_key="one", delay="1h")
    holder = same.enqueue(value=1)
    shown, awaited, cancelled = (same.using(connection=database).enqueue(value=1) for _ in range(3))
    database.commit()
    until(lambda: shown.get()["id"] == asyncio.run(awaited.aget())["id"] == holder.id)
    assert cancelled.cancel() and holder.get()["status"] == "CANCELLED" and not shown.cancel()


def test_every_option_works_in_a_transaction(project, database):
    project.api("types/urgent", {"priority": 9}, "PUT")
    holder = project.enqueue("wait", {"unique_key": "one"}, gate="gate")
    same, flaky = (project.app.remote(name).using(connection=database) for name in ("same", "flaky"))
    # It names a row that comes after it.
    dependent = same.using(depends_on=["first"], type="urgent", meta={"a": 1}).enqueue(value=2)
    for _ in range(2):
        same.using(id="first", delay=0.2, on_success=same.using(id="callback").prepare(value=3)).enqueue(value=1)
    twin = same.using(unique_key="one").enqueue(value=4)
    pair = project.app.enqueue_all(same.using(unique_key="two", delay=1).prepare(value=value) for value in (5, 5))
    retried = flaky.enqueue()
    ring = [same.using(id=id, depends_on=[other]).enqueue(value=0) for id, other in ("ab", "ba")]
    bad = [same.using(**options).enqueue(value=0) for options in ({"type": "x"}, {"depends_on": ["x"]}, {"delay": "x"})]
    database.commit()

    assert dependent.result(PATIENCE) == 2 and same.handle("callback").result(PATIENCE) == 3
    assert (dependent.get()["priority"], dependent.get()["meta"]) == (9, {"a": 1})
    project.write("gate")
    assert twin.result(PATIENCE) == holder.result(PATIENCE)
    assert [each.result(PATIENCE) for each in pair] == [5, 5] and pair[0].id == pair[1].id
    assert failure(retried)["retries"] == 2
    assert sorted(failure(each)["error"]["type"] for each in ring) == ["dependency_failed", "invalid_task"]
    assert [failure(each)["error"]["message"].partition(":")[0] for each in bad] == ["type", "depends_on", "task.delay"]
    kept = database.execute("SELECT count(*) FROM tasks WHERE task IS NOT NULL").fetchone()
    assert kept == (4,), "only what was not valid stays in the column"


@pytest.mark.parametrize(
    "library", ["pg", "postgres", "pgPromise", "drizzle", "drizzleOnPostgres", "kysely", "knex", "sequelize", "typeorm"]
)
def test_each_library_of_node_enqueues_in_its_transaction_and_its_pool_is_refused(shop, library):
    rolled_back, committed = shop.run("node", "transactions.mjs", library).split()[-2:]
    assert shop.app.remote("same").handle(committed).result(PATIENCE) == "100% $1 ? :a \0 '"
    assert shop.api(f"tasks/{rolled_back}") is None


def test_a_cancelled_schedule_is_not_taken_for_stored(shop):
    schedule = shop.app.remote("pid").using(id="yearly", cron="@yearly")
    schedule.enqueue().cancel()
    with psycopg.connect(shop.database_url) as connection, pytest.raises(Refused, match="is cancelled"):
        schedule.using(connection=connection).enqueue()
    assert schedule.enqueue().get()["status"] == "IDLE"
