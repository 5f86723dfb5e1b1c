"""Plays one scenario of scenarios.yaml in one place, and checks what it expects."""

import json
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml

SCENARIOS = yaml.safe_load(Path(__file__).with_name("scenarios.yaml").read_text())
SETTING = {"name", "program", "options", "before", "then", "not_in"}
EXPECTED = {"result", "error", "says", "ran", "one_key", "steps", "calls", "unread", "subtasks", "logs"}


def expanded(value):
    """With each `{times, of}` written out."""
    if isinstance(value, list):
        return [expanded(each) for each in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"times", "of"}:
        return [expanded(value["of"])] * value["times"]
    return {key: expanded(each) for key, each in value.items()}


def has_part(value, kinds):
    if isinstance(value, dict):
        return bool(value.keys() & kinds) or has_part(list(value.values()), kinds)
    return isinstance(value, list) and any(has_part(each, kinds) for each in value)


def as_text(value):
    """In Python 1 equals True, and in JSON it does not."""
    return json.dumps(value, sort_keys=True)


class Function:
    """One task of the method `interpret`."""

    def __init__(self, place, program, options=None, before=()):
        self.place, self.id = place, f"t{uuid.uuid4().hex[:12]}"
        place.enqueue(self.id, expanded(program), options or {}, is_held=bool(before))
        for action in before:
            self.do(action)
        if before:
            place.release(self.id)

    def get(self):
        return self.place.get(self.id)

    def trace(self):
        return self.place.trace(self.id)

    def names(self):
        return [step["name"] for step in self.place.steps(self.id)]

    def send(self, name, message):
        self.place.send(self.id, name, message)

    def until(self, check, what):
        """Gives the task, once `check` holds of it."""

        def look():
            task = self.get()
            holds = check(task)
            assert holds or not task["done"], f"it ended before {what}: {task['status']}, {task['error']}"
            return holds and task

        return self.place.until(look, what)

    def waits(self, *names):
        def has_them(task):
            return task["status"] == "WAITING" and sorted(wait["name"] for wait in task["waits"]) == sorted(names)

        return self.until(has_them, f"it waits for {', '.join(names)}")

    def runs(self, tag):
        return self.until(lambda _: tag in self.trace().ran, f"`{tag}` runs")

    def ended(self):
        return self.until(lambda task: task["done"], "it is done")

    def result(self):
        task = self.ended()
        assert task["status"] == "FINISHED", task["error"]
        return task["result"][-1]

    def do(self, action):
        match action:
            case {"waits": names}:
                self.waits(*names)
            case {"runs": tag}:
                self.runs(tag)
            case {"send": [name, message], "to": subtask}:
                self.place.send(f"{self.id}-{subtask}", name, message)
            case {"send": [name, message]}:
                self.send(name, message)
            case {"pass": seconds}:
                self.place.pass_time(seconds)
            case "cancel":
                self.place.cancel(self.id)
            case "deploy":
                self.place.deploy(self.id)
            case {"deploy": subtask}:
                self.place.deploy(f"{self.id}-{subtask}")
            case "retry":
                self.place.retry(self.id, {})
            case {"retry": body}:
                self.place.retry(self.id, body)
            case {"ends": status}:
                assert self.ended()["status"] == status
            case _:
                raise AssertionError(f"{action} is no action")

    @contextmanager
    def explained(self):
        """Prints what there is to know of the task, if the block fails."""
        start = len(self.place.log())
        try:
            yield self
        except Exception:
            print(f"---- trace ----\n{self.trace()}\n---- log ----\n{self.place.log()[start:][-4000:]}")
            # A test runner that hung is gone.
            with suppress(Exception):
                task = self.get()
                shown = {name: task.get(name) for name in ("id", "status", "attempt", "retries", "error", "waits")}
                print(f"---- task ----\n{json.dumps(shown)[:3000]}\n---- steps ----\n{self.names()[:200]}")
            raise


def play(place, scenario):
    assert scenario.keys() <= SETTING | EXPECTED
    place.begin()
    function = Function(place, scenario["program"], scenario.get("options"), scenario.get("before", ()))
    with function.explained():
        for action in scenario.get("then", ()):
            function.do(action)
        check_end(function.ended(), scenario)
        check_records(function, scenario)
        check_trace(function.trace(), scenario)


def check_end(task, scenario):
    if kind := scenario.get("error"):
        assert task["status"] == ("CANCELLED" if kind == "cancelled" else "FAILED"), task["result"]
        assert task["error"]["type"] == kind, task["error"]
        assert scenario.get("says", "") in task["error"]["message"]
    else:
        assert task["status"] == "FINISHED", task["error"]
    if "result" in scenario:
        assert as_text(task["result"]) == as_text([scenario["result"]])
    if "unread" in scenario:
        assert task["unread_messages"] == scenario["unread"]
    assert task["waits"] == []


def check_records(function, scenario):
    place, id = function.place, function.id
    if "steps" in scenario:
        assert function.names() == scenario["steps"]
    if "subtasks" in scenario:
        place.until(lambda: all(task["done"] for task in place.subtasks(id)), "its subtasks are done")
        assert sorted(task["status"] for task in place.subtasks(id)) == sorted(scenario["subtasks"])
    if "logs" in scenario:
        place.until(lambda: any(scenario["logs"] in line for line in place.logs(id)), f"it logs {scenario['logs']}")


def check_trace(trace, scenario):
    if "ran" in scenario:
        assert sorted(trace.ran) == sorted(scenario["ran"])
    if "one_key" in scenario:
        assert (len({line["key"] for line in trace.runs}) == 1) == scenario["one_key"]
    if "calls" in scenario:
        assert len(trace.calls) == scenario["calls"]
    if replays_exactly(scenario):
        trace.check_replays()


def replays_exactly(scenario):
    """A retry forgets the failure that caused it, and new code sees other things."""
    actions = scenario.get("then", [])
    is_retried = scenario.get("options", {}).get("max_retries") or "retry" in actions or has_part(actions, {"retry"})
    return not is_retried and not has_part(scenario["program"], {"deployed", "continue"})
