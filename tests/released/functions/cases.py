"""Durable functions that a release leaves under way, and what each must give in the end.

Their parts are those of the probe executor's method `function`, which app.py and app.mjs also have. Each language is
an application of that name.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

LANGUAGES = ["async", "threads", "node", "rust"]
Parts = list[dict[str, Any]]
#: It takes a method, a path and a body, and gives the reply.
Call = Callable[..., Any]


@dataclass
class Case:
    parts: Parts
    result: Any
    #: What is done to it before it is stored, and after. Each is a message's name and value, or an action.
    before: list[Any] = field(default_factory=list)
    after: list[Any] = field(default_factory=list)
    status: str = "WAITING"
    #: How many steps and waits it has recorded when it is stored, and the statuses of its subtasks.
    records: int = 0
    subtasks: list[str] = field(default_factory=list)


def step(name: str, gives: str | None = None, **script: str) -> dict[str, Any]:
    return {"step": name, "script": {"returns": gives or name, **script}}


def together(*branches: Parts) -> dict[str, Any]:
    return {"together": list(branches)}


X, Y, GO = ({"receive": name} for name in ("x", "y", "go"))
CASES = {
    "receives": Case(
        [step("a"), together([X, step("after x")], [step("b"), Y, step("after y")])],
        ["a", [[1, "after x"], ["b", 2, "after y"]]],
        after=[("y", 2), ("x", 1)],
        records=2,
    ),
    "same-names": Case(
        [together([step("find", "ann"), X, step("pay", "ann")], [step("find", "bob"), Y, step("pay", "bob")])],
        [[["ann", 1, "ann"], ["bob", 2, "bob"]]],
        after=[("x", 1), ("y", 2)],
        records=2,
    ),
    "call": Case(
        [together([{"call": "child", "task": [step("c"), GO]}], [step("b"), X])],
        [[[["c", "go"]], ["b", 1]]],
        after=[("x", 1)],
        records=1,
        subtasks=["WAITING"],
    ),
    "gather": Case(
        [
            together(
                [{"gather": "all", "concurrency": 2, "tasks": [[step("a")], [GO], [step("c"), GO], [step("d")]]}],
                [step("b"), X],
            )
        ],
        [[[[["a"], ["go"], ["c", "go"], ["d"]]], ["b", 1]]],
        after=[("x", 1)],
        records=1,
        subtasks=["FINISHED", "WAITING", "WAITING"],
    ),
    "unread": Case(
        [Y, together([X | {"timeout": "100years"}], [step("b")]), Y, Y, Y],
        [1, [[0], ["b"]], 2, 3, 4],
        before=[("y", 1), ("y", 2), ("other", 0), ("y", 3)],
        # A message's name and value are its idempotency key, so the second `3` does not count.
        after=[("y", 3), ("y", 4), ("x", 0)],
        records=2,
    ),
    "caught": Case(
        [{"catch": X | {"timeout": 0.01}}, together([X], [Y])],
        ["timeout", [[1], [2]]],
        after=[("x", 1), ("y", 2)],
        records=1,
    ),
    "timed-out": Case(
        [step("a"), together([X | {"timeout": 2}], [step("b")])],
        ["a", [[1], ["b"]]],
        after=["retry", ("x", 1)],
        status="FAILED",
        records=3,
    ),
    "subtask-failed": Case(
        [together([{"gather": "all", "tasks": [[step("a")], [GO]]}], [step("b")])],
        [[[[["a"], ["go"]]], ["b"]]],
        before=["cancel a subtask"],
        after=["retry"],
        status="FAILED",
        records=2,
        subtasks=["CANCELLED", "FINISHED"],
    ),
    "paused": Case(
        [step("a"), together([X], [Y])],
        ["a", [[1], [2]]],
        before=["pause"],
        after=[("x", 1), "resume", ("y", 2)],
        status="PAUSED",
        records=1,
    ),
    "in-a-step": Case(
        [together([step("a"), step("gated", wait_for="gate")], [step("b"), X])],
        [[["a", "gated"], ["b", 1]]],
        after=[("x", 1)],
        status="EXECUTED",
        records=2,
    ),
    # This one never ends.
    "long-sleep": Case([together([{"sleep": "nap", "time": "100years"}], [step("b"), X])], None, records=1),
    # This one is begun last, since its sleep must not end before it is stored.
    "sleeps": Case(
        [together([{"sleep": "nap", "time": 5}, step("a")], [step("b"), {"sleep": "rest", "time": 0.01}])],
        [[[None, "a"], ["b", None]]],
        records=1,
    ),
}


def task(language: str, parts: Parts) -> dict[str, Any]:
    """The probe executor takes whole tasks for subtasks, and the libraries take their parts."""

    def for_rust(part: dict[str, Any]) -> dict[str, Any]:
        if "together" in part:
            return together(*([for_rust(each) for each in branch] for branch in part["together"]))
        if "task" in part:
            return part | {"task": task(language, part["task"])}
        return part | {"tasks": [task(language, each) for each in part["tasks"]]} if "tasks" in part else part

    params = [for_rust(part) for part in parts] if language == "rust" else {"parts": parts}
    return {"app_name": language, "commands": [{"method": "function", "params": params, "templates": False}]}


def subtasks(call: Call, id: str) -> list[dict[str, Any]]:
    return list(call("GET", f"tasks?parent_id={id}")["tasks"])


def do(call: Call, id: str, action: Any) -> None:
    if isinstance(action, str):
        call("POST", f"tasks/{id}/{action}", {})
    else:
        name, value = action
        call("POST", f"tasks/{id}/message?name={name}", value, {"Idempotency-Key": f"{name}-{value}"})


def begin(call: Call, until: Callable[[Callable[[], Any]], Any], languages: list[str]) -> None:
    """Brings each case, in each language, to where it is stored. Its id is LANGUAGE-NAME."""

    def prepare(id: str, case: Case) -> None:
        for action in case.before:
            until(lambda: call("GET", f"tasks/{id}")["status"] == "WAITING")
            if action == "cancel a subtask":
                until(lambda: sorted(each["status"] for each in subtasks(call, id)) == ["FINISHED", "WAITING"])
                do(call, next(each["id"] for each in subtasks(call, id) if not each["done"]), "cancel")
            else:
                do(call, id, action)
        until(lambda: len(call("GET", f"tasks/{id}/steps")["steps"]) == case.records)
        until(lambda: sorted(each["status"] for each in subtasks(call, id)) == case.subtasks)
        until(lambda: call("GET", f"tasks/{id}")["status"] == case.status)

    for name, case in CASES.items():
        call("POST", "tasks", [task(language, case.parts) | {"id": f"{language}-{name}"} for language in languages])
        for language in languages:
            prepare(f"{language}-{name}", case)
