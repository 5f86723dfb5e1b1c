"""Functions whose code changes. CHANGE says how this version differs from the first."""

import os
from pathlib import Path

from baton_tasks import Baton, Context

CHANGE = os.environ.get("CHANGE", "")
app = Baton("shop")
Number = list[int] if CHANGE == "argument" else int
Approval = list[int] if CHANGE == "message" else int
Receipt = list[int] if CHANGE == "result" else dict[str, int]


def note(text):
    with Path("ran").open("a") as file:
        file.write(f"{text}\n")


def charge() -> Receipt:
    note("charge")
    return {"cents": 5}


@app.task(max_retries=7 if CHANGE else 2)
def plain(number: Number) -> str:
    note("plain")
    return CHANGE


@app.task
def order(ctx: Context, number: Number) -> None:
    if CHANGE == "add":
        ctx.step("look", note, "look")
    if CHANGE == "patch" and ctx.patched("v2"):
        ctx.step("new", charge)["cents"]
    if CHANGE == "enqueue":
        plain.enqueue(1)
    if CHANGE != "remove":
        ctx.step("pay" if CHANGE == "rename" else "charge", charge)["cents"]
    ctx.receive("approval", type=Approval)
    ctx.receive("later" if CHANGE == "wait" else "go")
    note("outside any step")


if CHANGE != "gone":

    @app.task(cron=None if CHANGE else "0 0 1 1 *")
    def yearly() -> None:
        pass
