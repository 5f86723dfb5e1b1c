"""Makes random programs in the language of scenarios.yaml. Each one ends, if it is sent its messages."""

import itertools
import random

LEAVES = {"step": 8, "failing_step": 2, "step_timeout": 1, "step_retries": 1, "sleep": 2, "receive": 3}
LEAVES |= {"receive_timeout": 2, "call": 1, "first": 1}
NESTS = {"all": 5, "race": 5, "try": 2, "loop": 2}
DEEPEST, MOST_LEAVES = 3, 30


class Program:
    """Names repeat, so that a replay can mix them up. Tags do not, so that this shows."""

    def __init__(self, seed, without=(), races_need_own_names=False):
        self.random, self.tags = random.Random(seed), itertools.count()
        self.without, self.races_need_own_names = set(without), races_need_own_names
        self.leaves = {}
        while not 4 <= len(self.leaves) <= MOST_LEAVES:
            # The last sleep has all before it replayed at least once.
            self.parts = [*self.sequence(0, "", False), {"sleep": "end", "for": 0.01}]
            #: Each step and wait by its path, with the loops written out.
            self.leaves = dict(leaves(self.parts))
        names = [name for leaf in self.leaves.values() for name in message_names(leaf)]
        self.random.shuffle(names)
        #: The pause before each, its name, and a value that no other has. No receive goes without one.
        self.messages = [(self.pause(), name, f"message {number}") for number, name in enumerate(names)]

    def pause(self):
        return self.random.choice([0, 0, 0.01, 0.05, 0.15])

    def sequence(self, depth, suffix, is_caught):
        count = self.random.randint(1, 2 if depth else 3)
        return [self.part(depth, suffix, is_caught) for _ in range(count)]

    def part(self, depth, suffix, is_caught):
        is_nest = self.random.random() < 0.9 * (1 - depth / DEEPEST) ** 2
        weights = {kind: weight for kind, weight in (NESTS if is_nest else LEAVES).items() if kind not in self.without}
        (kind,) = self.random.choices(list(weights), list(weights.values()))
        return self.nest(kind, depth + 1, suffix, is_caught) if is_nest else self.leaf(kind, suffix, is_caught)

    def nest(self, kind, depth, suffix, is_caught):
        if kind == "loop":
            return {"loop": self.random.randint(2, 3), "do": self.sequence(depth, suffix, is_caught)}
        if kind == "try":
            return {"try": self.sequence(depth - 1, suffix, True), "catch": self.sequence(depth, suffix, is_caught)}
        has_own_names = kind == "race" and self.races_need_own_names
        suffixes = [f"{suffix}_{index}" if has_own_names else suffix for index in range(self.random.randint(2, 3))]
        return {kind: [self.sequence(depth, each, is_caught) for each in suffixes]}

    def step(self, suffix=""):
        name, ms = self.random.choice("ab") + suffix, self.random.choice([0, 0, 5, 20, 60])
        return {"step": name, "tag": f"tag {next(self.tags)}", "ms": ms}

    def leaf(self, kind, suffix, is_caught):
        message, seconds = self.random.choice("mn") + suffix, self.random.choice([0, 0.01, 0.05, 0.15])
        match kind:
            case "step":
                return self.step(suffix)
            case "step_retries":
                return self.step(suffix) | {"fails": 1, "options": {"max_retries": 1, "retry_delay": seconds}}
            case "sleep":
                return {"sleep": f"nap{suffix}", "for": seconds}
            case "receive":
                return {"receive": message}
            case "call":
                return {"call": f"sub{suffix}", "task": [self.step()]}
            case "first":
                sides = [{"name": "message", "message": message}, {"name": "timer", "timer": seconds}]
                sides.append({"name": "task", "task": [self.step()]})
                return {"first": f"gate{suffix}", "sides": self.random.sample(sides, self.random.randint(2, 3))}
            case "failing_step":
                risky = self.step(suffix) | {"fails": self.random.randint(1, 2)}
            case "step_timeout":
                risky = self.step(suffix) | {"options": {"timeout": 0.02}}
            case "receive_timeout":
                risky = {"receive": message, "timeout": seconds or 0.001}
        if is_caught:
            return risky
        return {"try": [risky], "catch": [self.step(suffix) for _ in range(self.random.randint(0, 1))]}


def branches(part):
    if "loop" in part:
        return [part["do"]] * part["loop"]
    if "try" in part:
        return [part["try"], part["catch"]]
    return part.get("all") or part.get("race")


def leaves(parts, prefix=""):
    for index, part in enumerate(parts):
        if inner := branches(part):
            for number, branch in enumerate(inner):
                yield from leaves(branch, f"{prefix}{index}.{number}.")
        else:
            yield f"{prefix}{index}", part


def message_names(leaf):
    if "receive" in leaf:
        return [leaf["receive"]]
    return [side["message"] for side in leaf.get("sides", ()) if "message" in side]
