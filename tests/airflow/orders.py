"""A DAG with mapping and a retry. Each try notes itself in a file, and two tasks wait for `run` to let them go on."""

import os
import time
from pathlib import Path

from airflow.sdk import dag, get_current_context, task

NOTES = Path(os.environ["NOTES"])


def note(name):
    with (NOTES / name).open("a") as file:
        file.write("tried\n")


def wait_for(name):
    while not (NOTES / name).exists():
        time.sleep(0.1)


@dag(default_args={"retry_delay": 1})
def orders():
    @task
    def numbers():
        return [1, 2, 3, 4]

    @task(retries=1)
    def square(number):
        note(f"square-{number}")
        if number == 3 and get_current_context()["ti"].try_number == 1:
            raise RuntimeError("the first try fails")
        return number * number

    @task
    def through_a_stop(squares):
        note("stop")
        wait_for("stopped")
        return sum(squares)

    @task(retries=1)
    def through_a_kill(total):
        note("kill")
        wait_for("killed")
        (NOTES / "total").write_text(f"{total}\n")

    through_a_kill(through_a_stop(square.expand(number=numbers())))


orders()
