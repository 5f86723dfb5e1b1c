"""A TaskFlow program. `conductor.py post` posts a job and prints its id, and `conductor.py NAME` conducts."""

import contextlib
import os
import sys
import time
from pathlib import Path

from taskflow import engines, task
from taskflow.conductors import backends as conductors
from taskflow.jobs import backends as boards
from taskflow.patterns import linear_flow
from taskflow.persistence import backends, models


class Add(task.Task):
    def execute(self, number):
        with open("atoms", "a") as file:
            file.write(f"{self.name} {sys.argv[1]} {number}\n")
        if self.name == "second" and sys.argv[1] == "doomed":
            # A child that outlives its conductor must not keep the claim.
            if os.fork() == 0:
                while not Path("over").exists():
                    time.sleep(0.05)
                os._exit(0)
            Path("forked").write_text("yes")
            time.sleep(600)
        return number + 1


def flow():
    steps = [("first", "start", "one"), ("second", "one", "two"), ("third", "two", "three")]
    return linear_flow.Flow("count").add(*(Add(name, rebind=[given], provides=made) for name, given, made in steps))


def post(board, persistence):
    book, detail = models.LogBook("counting"), models.FlowDetail("count", "the-flow")
    book.add(detail)
    with contextlib.closing(persistence.get_connection()) as connection:
        connection.upgrade()
        connection.save_logbook(book)
    engines.save_factory_details(detail, "conductor.flow", (), {}, backend=persistence)
    print(board.post("count", book, {"store": {"start": 10}}).uuid)


if __name__ == "__main__":
    persistence = backends.fetch({"connection": "dir", "path": "logbooks"})
    # So long an expiry that only the dropped connection can return the job.
    conf = {"board": "baton", "url": os.environ["BATON_URL"], "expiry": 3600}
    with boards.backend("counting", conf, persistence=persistence) as board:
        if sys.argv[1] == "post":
            post(board, persistence)
        else:
            conductor = conductors.fetch("blocking", sys.argv[1], board, persistence=persistence, wait_timeout=0.05)
            print("conducting", flush=True)
            conductor.run()
