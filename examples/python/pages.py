"""Reads a source page by page. Leave `baton dev pages:app` running, and then run `python pages.py`.

Halfway, `kill -9` the process that the log names. Another one goes on from the page that it had reached.
"""

import os
import time
from dataclasses import dataclass

from baton_tasks import Baton, Context

app = Baton("shop")


@dataclass
class Page:
    rows: int
    next: int | None


def import_page(number: int) -> Page:
    print(f"page {number} in process {os.getpid()}")
    time.sleep(0.25)
    return Page(rows=100, next=number + 1 if number < 20 else None)


@app.task(max_retries=3)
def import_all(ctx: Context) -> int:
    total = 0
    cursor: int | None = 1
    while cursor is not None:
        page: Page = ctx.step("page", import_page, cursor)
        total, cursor = total + page.rows, page.next
    return total


if __name__ == "__main__":
    print(import_all.enqueue().result())  # 2000
