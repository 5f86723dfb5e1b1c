"""Random durable functions see the same in every call, however often they are replayed.

REPLAY_COUNT is how many functions each test runs. They have the seeds from REPLAY_SEED on, so a count of 1 repeats
one that failed. REPLAY_WITHOUT leaves kinds of part out, as in `first,step_timeout`.
"""

import json
import os
import random
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from scenario_places import LANGUAGES, Real, Refusal
from scenario_play import Function
from scenario_random import Program

FIRST_SEED = int(os.environ.get("REPLAY_SEED", 1))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("REPLAY_COUNT", 18)))
WITHOUT = os.environ.get("REPLAY_WITHOUT", "").split(",")
AT_ONCE = 6
# Kills are few, so that the functions get to their ends.
FUNCTIONS_FOR_A_KILL = 6
SURVIVES_KILLS = {"max_retries": 100, "retry_delay": 0, "max_restarts": 100}


@pytest.fixture(params=LANGUAGES)
def place(request, tmp_path):
    with Real(tmp_path, request.param) as place:
        place.project.manager()
        yield place


def test_with_a_replay_after_every_outcome(place):
    place.executor(always_replay=True)
    run_all(place, lambda seed: {})
    straight = Function(place, [{"step": "a"}] * 3)
    assert straight.result() == ["a"] * 3 and len(straight.trace().calls) >= 3


def test_with_lingering(place):
    place.executor()
    run_all(place, lambda seed: {"linger": "1h" if seed % 2 else 0.05})


def test_with_kills(place):
    chance, kills = random.Random(FIRST_SEED), []
    # A killed executor's tasks go on once it has missed three pings.
    place.executor(ping_interval="1s")

    def kill(ended):
        if len(kills) * FUNCTIONS_FOR_A_KILL > ended:
            return
        time.sleep(chance.uniform(0.05, 0.4))
        # In Rust the handlers are in the executor.
        kills.append("executor" if place.language == "rust" or len(kills) % 3 == 1 else "workers")
        if kills[-1] == "workers":
            place.kill_workers()
        else:
            place.kill_executor()
            place.executor(ping_interval="1s")

    run_all(place, lambda seed: SURVIVES_KILLS | ({"linger": "1h"} if seed % 3 == 0 else {}), kill)
    assert kills


def run_all(place, options, kill=None):
    """`kill` is called again and again, with the number of functions that have ended."""
    with ThreadPoolExecutor(AT_ONCE) as pool:
        runs = [pool.submit(run, place, seed, options(seed), bool(kill)) for seed in SEEDS]
        while kill and (progress := wait(runs, timeout=0.02)).not_done:
            kill(len(progress.done))
    faults = [fault for each in runs if (fault := each.result())]
    if faults:
        print(faults[0][1])
        pytest.fail(f"{len(faults)} of {len(runs)} went wrong:\n" + "\n".join(line for line, _ in faults), False)


def run(place, seed, options, with_kills):
    """Gives what went wrong, if anything did: in a line, and in full."""
    program = Program(seed, WITHOUT, races_need_own_names=place.language == "rust")
    function = Function(place, program.parts, options)
    try:
        sent = list(send(function, program.messages))
        function.result()
        trace = function.trace()
        trace.check_replays(with_kills)
        saw = max(trace.calls, key=len)
        check_values(program, saw)
        check_runs(program, trace, with_kills)
        check_messages(function, program, saw, sent)
    except AssertionError as error:
        line = f"seed {seed}: {str(error).splitlines()[0][:300]}"
        history = place.request("GET", f"tasks/{function.id}/history")["history"]
        facts = [error, json.dumps(program.parts), function.trace(), function.names(), *history]
        return line, "\n".join(map(str, facts))


def send(function, messages):
    """Gives those that were accepted."""
    for pause, name, value in messages:
        time.sleep(pause)
        try:
            function.send(name, value)
        except Refusal as refusal:
            assert refusal.status == 409 and "has ended" in refusal.message, refusal
            return
        yield name, value


def may_give(leaf, value):
    if "step" in leaf:
        options = leaf.get("options", {})
        if value == {"error": "declined"}:
            return "fails" in leaf and "max_retries" not in options
        return value == leaf["tag"] or (value == {"error": "timeout"} and "timeout" in options)
    if "receive" in leaf:
        return isinstance(value, str) or (value == {"error": "timeout"} and "timeout" in leaf)
    if "first" in leaf:
        sides = {side["name"]: side for side in leaf["sides"]}
        side = sides.get(value[0]) if isinstance(value, list) else None
        return bool(side) and ("message" in side or may_give(side, value[1]))
    return value == ([leaf["task"][0]["tag"]] if "task" in leaf else None)


def check_values(program, saw):
    for path, value in saw:
        assert may_give(program.leaves[path], value), f"{program.leaves[path]} gave {value!r}"


def check_runs(program, trace, with_kills):
    """A key stands for a step. Only a kill or its own retry runs one again, and never once its outcome was seen."""
    steps = {leaf["tag"]: leaf for leaf in program.leaves.values() if "step" in leaf}
    places = Counter(leaf.get("tag") for leaf in program.leaves.values())
    owners, runs, keys, seen = {}, Counter(), defaultdict(set), defaultdict(set)
    for line in trace.lines:
        if "saw" in line:
            seen[program.leaves[line["saw"]].get("tag")].add(line["saw"])
        elif "ran" in line:
            tag, key = line["ran"], line["key"]
            assert owners.setdefault(key, tag) == tag, f"`{tag}` ran under the key of `{owners[key]}`"
            keys[tag].add(key)
            runs[key] += 1
            assert len(keys[tag]) <= places[tag], f"`{tag}` ran again, under another key"
            assert len(seen[tag]) < len(keys[tag]), f"`{tag}` ran again after the function had seen its outcome"
            tries = 1 + steps[tag].get("options", {}).get("max_retries", 0)
            assert with_kills or runs[key] <= tries, f"`{tag}` ran {runs[key]} times"


def check_messages(function, program, saw, sent):
    taken = []
    for path, value in saw:
        leaf = program.leaves[path]
        if "receive" in leaf and isinstance(value, str):
            taken.append((leaf["receive"], value))
        elif "first" in leaf and value[0] == "message":
            taken += [(side["message"], value[1]) for side in leaf["sides"] if "message" in side]
    unread = function.place.unread(function.id)
    assert sorted(taken + unread) == sorted(sent), f"of the messages {sent}, it took {taken} and left {unread}"
    for name in {name for name, _ in sent}:
        in_order, of_all = ([each for each in messages if each[0] == name] for messages in (taken + unread, sent))
        assert in_order == of_all, f"it took the messages {of_all} as {in_order}"
