"""Reads what an interpreter wrote to TASK_ID.trace. The head of scenarios.yaml has the lines."""

import json
from contextlib import suppress


class Trace:
    def __init__(self, directory, id):
        text = ""
        with suppress(FileNotFoundError):
            text = (directory / f"{id}.trace").read_text()
        # What follows the last line break is still being written.
        self.lines = [json.loads(line) for line in text.split("\n")[:-1]]
        self.runs = [line for line in self.lines if "ran" in line]
        self.ran = [line["ran"] for line in self.runs]
        #: For each call, the path and the value of all that it saw.
        self.calls = []
        for line in self.lines:
            if "call" in line:
                self.calls.append([])
            elif "saw" in line:
                self.calls[-1].append((line["saw"], line.get("value")))

    def __str__(self):
        return "\n".join(json.dumps(line)[:300] for line in self.lines[-300:])

    def check_replays(self, with_kills=False):
        """Each call saw what those before it saw, in order. One that was killed may not have got so far."""
        known = []
        for number, saw in enumerate(self.calls, 1):
            for index, (now, then) in enumerate(zip(saw, known, strict=False)):
                assert now == then, f"after {index} outcomes call {number} saw {now}, and an earlier one {then}"
            assert with_kills or len(saw) >= len(known), f"call {number} did not see {known[len(saw)]}"
            known = max(known, saw, key=len)
