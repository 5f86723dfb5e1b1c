"""The time from DBOS's `write_stream` to its `read_stream`, with both in one process."""

import json
import os
import statistics
import sys
import time

from dbos import DBOS

DBOS(config={"name": "bench", "system_database_url": os.environ["BENCH_DATABASE"], "log_level": "ERROR"})


@DBOS.step()
def speak(count: int, pause: float) -> None:
    for _ in range(count):
        DBOS.write_stream("out", time.monotonic())
        time.sleep(pause)


@DBOS.workflow()
def emits(count: int, pause: float) -> None:
    speak(count, pause)
    DBOS.close_stream("out")


DBOS.launch()
handle = DBOS.start_workflow(emits, int(sys.argv[1]), float(sys.argv[2]) / 1000)
times = [1000 * (time.monotonic() - sent) for sent in DBOS.read_stream(handle.workflow_id, "out")]
print(json.dumps({"p50_ms": statistics.median(times)}))
DBOS.destroy()
