"""DBOS on PostgreSQL, with async workflows. As a program it is the client, or with `worker` the worker.

With BENCH_DIRECT there is no queue and no worker: the client calls the workflows, which are recorded just the same.
"""

import asyncio
import os
import sys
from typing import Any

import uvloop
from dbos import DBOS, DBOSClient, SetWorkflowID
from measure import Client, main
from sqlalchemy import create_engine, text
from work import HANDLERS, METHOD, ORDER, SLOTS, STEPS, pass_on

URL = os.environ["BENCH_DATABASE"]

DBOS(config={"name": "bench", "system_database_url": URL, "log_level": "ERROR", "sys_db_pool_size": 32})
database = create_engine(URL.replace("postgres:", "postgresql+psycopg:"))
step = DBOS.step()(pass_on)


async def steps(n: int, order: Any) -> dict[str, int]:
    value = {"n": n}
    for _ in range(STEPS):
        value = await step(value)
    return value


workflow = DBOS.workflow(name=METHOD)({**HANDLERS, "steps": steps}[METHOD])


def count(rows: str) -> int:
    with database.connect() as connection:
        return int(connection.scalar(text(f"SELECT count(*) FROM dbos.{rows}")))


async def serve() -> None:
    DBOS.launch()
    await DBOS.register_queue_async("bench", worker_concurrency=SLOTS, polling_interval_sec=0.02)
    await asyncio.Event().wait()


class Queued(Client):
    """A handle is the workflow's id."""

    def __init__(self) -> None:
        self.client = DBOSClient(system_database_url=URL)

    def add(self, n: int) -> Any:
        return self.submit(range(n, n + 1))[0]

    def submit(self, numbers: range) -> list[Any]:
        # Short transactions let the worker begin sooner.
        for first in range(0, len(numbers), 100):
            with database.begin() as connection:
                for n in numbers[first : first + 100]:
                    options: Any = {"workflow_name": METHOD, "queue_name": "bench", "workflow_id": str(n)}
                    self.client.enqueue_in_transaction(connection, options, n, ORDER)
        return list(map(str, numbers))

    def stored(self) -> int:
        return count("workflow_status WHERE status = 'SUCCESS'")

    def result(self, handle: Any) -> object:
        return self.client.retrieve_workflow(handle).get_result(polling_interval_sec=0.001)

    def results(self, handles: list[Any]) -> list[object]:
        if METHOD == "steps" and (recorded := count("operation_outputs")) != STEPS * len(handles):
            sys.exit(f"{recorded} steps are stored")
        stored = {each.workflow_id: each.output for each in self.client.list_workflows(status="SUCCESS")}
        return [stored.get(handle) for handle in handles]


class Direct(Queued):
    def __init__(self) -> None:
        DBOS.launch()
        super().__init__()
        self.run = uvloop.new_event_loop().run_until_complete
        self.returned: dict[str, object] = {}

    def submit(self, numbers: range) -> list[Any]:
        left = iter(numbers)

        async def caller() -> None:
            for n in left:
                with SetWorkflowID(str(n)):
                    self.returned[str(n)] = await workflow(n, ORDER)

        async def callers() -> None:
            await asyncio.gather(*(caller() for _ in range(min(SLOTS, len(numbers)))))

        self.run(callers())
        return list(map(str, numbers))

    def result(self, handle: Any) -> object:
        return self.returned[handle]


if sys.argv[1] == "worker":
    uvloop.run(serve())
else:
    main(Direct() if "BENCH_DIRECT" in os.environ else Queued())
