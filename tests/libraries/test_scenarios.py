"""Holds every language and both test runners to scenarios.yaml, and the runners to the manager's answers.

A test's id has its place and its scenario, so `-k "runner_node and race"` chooses some.
"""

import re
from contextlib import ExitStack
from functools import cache

import pytest
from scenario_places import LANGUAGES, TARGETS, Real, Refusal, Runner
from scenario_play import SCENARIOS, Function, play

RUNNERS = [f"runner_{language}" for language in TARGETS]
PLACES = [*(f"real_{language}" for language in LANGUAGES), *RUNNERS]
LIBRARY_RUNNERS = ["runner_async", "runner_node"]


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    """Starts each place when it is first asked for."""
    with ExitStack() as stack:

        @cache
        def place(name):
            kind, language = name.split("_")
            directory = tmp_path_factory.mktemp(name)
            if kind == "runner":
                return stack.enter_context(Runner(directory, language))
            return stack.enter_context(Real(directory, language)).dev()

        yield place


def cases():
    for place in PLACES:
        for scenario in SCENARIOS:
            if set(place.split("_")).isdisjoint(scenario.get("not_in", ())):
                id = f"{place}-{re.sub(r'[^a-z]+', '_', scenario['name'])}"
                yield pytest.param(place, scenario, id=id, marks=pytest.mark.xdist_group(place))


@pytest.mark.parametrize(("place", "scenario"), list(cases()))
def test_scenario(places, place, scenario):
    play(places(place), scenario)


# These differ from one run to the next, so only their types are compared.
VARYING = {"id", "job_id", "created_at", "queued_at", "finished_at", "next_run", "waiting_for"}
VARYING |= {"parent_id", "since", "until", "started_at"}


def comparable(value):
    if isinstance(value, list):
        return [comparable(each) for each in value]
    if not isinstance(value, dict):
        return value
    # A test runner has no executor to name.
    value = value | {"executor_id": None} if "executor_id" in value else value
    return {name: type(each) if name in VARYING else comparable(each) for name, each in value.items()}


def views(place):
    """A function and its subtask, at each point where they stand still."""
    place.begin()
    sides = [{"name": "yes", "message": "b"}, {"name": "late", "timer": "1h"}]
    sides.append({"name": "done", "task": [{"receive": "never"}]})
    program = [{"step": "one"}, {"receive": "a", "timeout": "1h"}, {"first": "gate", "sides": sides}]
    options = {"max_retries": 2, "retry_delay": "1m 30s", "cleanup": "1m", "priority": 3, "meta": {"n": 1}}
    function = Function(place, program, options, before=[{"send": ["other", 0]}])
    found = {"at a receive": function.waits("a")}
    function.send("a", 1)
    found["at a first"] = function.waits("gate")
    place.until(lambda: [task for task in place.subtasks(function.id) if task["status"] == "WAITING"], "it waits")
    function.send("b", 2)
    found["finished"] = function.ended()
    found["steps"] = place.steps(function.id)
    (subtask,) = place.until(lambda: [task for task in place.subtasks(function.id) if task["done"]], "it is cancelled")
    found["subtask"] = place.get(subtask["id"])
    found["subtask"]["error"] = found["subtask"]["error"]["type"]
    return found


@pytest.mark.xdist_group("real_async")
@pytest.mark.parametrize("runner", RUNNERS)
def test_a_runner_shows_a_task_as_the_manager_does(places, runner):
    expected, found = views(places("real_async")), views(places(runner))
    assert [expected[point]["attempt"] for point in ("at a receive", "at a first", "finished")] == [1, 2, 3]
    for point in expected:
        assert comparable(found[point]) == comparable(expected[point]), point


def verdict(place, option, value):
    place.begin()
    try:
        return Function(place, [], {option: value, "enabled": False}).get()[option]
    except Refusal as refusal:
        return refusal.status, refusal.message


@pytest.mark.xdist_group("real_async")
@pytest.mark.parametrize("runner", LIBRARY_RUNNERS)
@pytest.mark.parametrize("option", ["max_retries", "max_restarts"])
def test_a_runner_refuses_a_negative_count_as_the_manager_does(places, runner, option):
    expected = verdict(places("real_async"), option, -1)
    assert expected[0] == 422 and verdict(places(runner), option, -1) == expected


# fmt: off
GOOD_DURATIONS = {
    0: 0, 90: 90, 0.25: 0.25, 0.0004: 0.001, "0": 0, "90": 90, " 1.5 ": 1.5, "1e3": 1000, "+2": 2, ".5": 0.5, "5.": 5,
    "500ms": 0.5, "1us": 0.001, "1µs": 0.001, "7 nanos": 0.001, "2h 30m": 9000, "2h30m": 9000, "30m 2h": 9000,
    "1s 1s": 2, "5 minutes": 300, "1 0s": 10, "1.5h": 5400, "0.5d": 43_200, "3hrs": 10_800, "2wks": 1_209_600,
    "1month": 2_630_016, "5M": 13_150_080, "1y": 31_557_600, "100years": 3_155_760_000,
}
BAD_DURATIONS = [
    -1, 4_000_000_000, "", " ", "-1", "-5m", "soon", "5 parsecs", "m", "5S", "1H", "1h 30", "1h, 30m", "1h and 5m",
    "1:30", "PT1H", ".5h", "1.h", "1.5ns", "0.0001h", "1e3s", "1_000", "0x10", "inf", "NaN", "٥s", "101years",
    "99999999999999999999s", "a very long time, longer than the forty characters that are quoted",
]
# fmt: on


@pytest.mark.xdist_group("real_async")
@pytest.mark.parametrize("place", ["real_async", *LIBRARY_RUNNERS])
def test_a_duration_means_the_same_everywhere(places, place):
    assert {text: verdict(places(place), "retention", text) for text in GOOD_DURATIONS} == GOOD_DURATIONS


@pytest.mark.xdist_group("real_async")
@pytest.mark.parametrize("runner", LIBRARY_RUNNERS)
def test_a_runner_refuses_a_bad_duration_as_the_manager_does(places, runner):
    cases = [("retention", text) for text in BAD_DURATIONS]
    cases += [("retry_delay", "5M"), ("linger", "soon"), ("cleanup", "soon")]
    expected = {case: verdict(places("real_async"), *case) for case in cases}
    assert all(status == 422 and message.startswith(case[0]) for case, (status, message) in expected.items())
    assert {case: verdict(places(runner), *case) for case in cases} == expected
