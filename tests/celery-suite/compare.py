"""Lists the tests that passed on Redis and not on Baton, and fails if they are more than a tenth."""

import sys
from pathlib import Path
from xml.etree import ElementTree


def faults(path):
    """By test: why it did not pass, or None. A test that was run again is listed each time, and its last run counts."""
    found = {}
    for case in ElementTree.parse(path).iter("testcase"):
        fault = next((each for each in case if each.tag in ("failure", "error", "skipped")), None)
        name = f"{case.get('classname').removeprefix('t.integration.')}.{case.get('name')}"
        found[name] = None if fault is None else f"{fault.tag}: {fault.get('message', '').partition(chr(10))[0]:.120}"
    return found


redis, baton = (faults(Path(sys.argv[1], f"{system}.xml")) for system in ("redis", "baton"))
wanted = [name for name, fault in redis.items() if fault is None]
missed = {name: fault for name in wanted if (fault := baton.get(name, "not run"))}
for name, fault in missed.items():
    print(f"{name}\n    {fault}")
share = 1 - len(missed) / len(wanted)
print(f"{len(wanted)} of {len(redis)} pass on Redis, and {len(wanted) - len(missed)} of those on Baton: {share:.1%}")
sys.exit(share < 0.9)
