"""Gives each use of a name its number, and the same one in every call.

The first branch to ask for a name owns it, and counts on from there. Every other branch's use is bound to that branch
by a hidden record, since branches need not ask in the same order each time. So is a first use that is late.
"""

import re
from collections.abc import Callable

from baton_tasks._json import encode
from baton_tasks._names import HIDDEN, LONGEST_NAME, fault, misuse, suffixed
from baton_tasks._steps.asks import Claim
from baton_tasks._steps.branch import UNKNOWN, Branch
from baton_tasks._steps.records import Records

BINDING = f"(branch) {HIDDEN}"
#: What follows a step's name in those of its tries and delays.
OF_A_TRY = re.compile(r" \((try|delay) \d+\)$")

#: A branch's path, and how often it had used the name.
Place = tuple[str, int]


def ignore(name: str, result: bytes) -> None:
    pass


class Names:
    def __init__(self, records: Records, note: Callable[[str, bytes], None]) -> None:
        self._records, self._note = records, note
        self._taken: set[str] = set()
        #: The last number that was added to each name.
        self._numbers: dict[str, int] = {}
        self._uses: dict[tuple[str, Branch], int] = {}
        self._owners: dict[str, Branch] = {}
        self._unknown_users: dict[str, Branch] = {}
        #: By given name: the bindings of earlier calls that nobody has claimed yet.
        self._bindings: dict[str, dict[Place, str]] = {}
        self._reserved: set[str] = set()
        for name, entry in records.notes.items():
            if name.endswith(BINDING):
                bound = entry["result"]
                self._bindings.setdefault(bound["given"], {})[bound["path"], bound["nth"]] = bound["name"]
                self._reserved.add(bound["name"])
        #: By given name, in order: claims that wait until the replay shows which record is theirs.
        self.undecided: dict[str, list[Claim]] = {}

    def close(self) -> None:
        """Ends a cycle of references, which would leave the whole call to the garbage collector."""
        self._note = ignore

    def take(self, claim: Claim) -> None:
        given, branch = claim.given, claim.branch
        claim.nth = self._uses[given, branch] = self._uses.get((given, branch), 0) + 1
        if branch.parent and UNKNOWN in branch.path:
            claim.is_late = True
            if self._unknown_users.setdefault(given, branch) is not branch:
                raise misuse(
                    f"two branches use the name `{given}`, and nothing tells them apart in a replay. Give each its own "
                    "name. Or give `as_completed` a list, take threads from a `ThreadPoolExecutor`, and give an async "
                    "handler an `AsyncContext`"
                )
        bindings, owner = self._bindings.get(given), self._owners.get(given)
        if bindings and (name := bindings.pop((branch.path, claim.nth), None)):
            claim.name = name
            return
        # After a change of code, one of the bindings may be meant.
        may_be_bound = bindings and (owner or given in self._reserved)
        is_unsure = claim.is_late or may_be_bound or given in self.undecided
        if owner is not branch and is_unsure and self._records.are_to_come:
            self.undecided.setdefault(given, []).append(claim)
        else:
            self._number(claim)

    def take_first_hand(self, claim: Claim) -> None:
        """For the only branch that there has been, in a call that has nothing to replay."""
        given, branch = claim.given, claim.branch
        claim.nth = self._uses[given, branch] = self._uses.get((given, branch), 0) + 1
        self._owners[given], claim.name = branch, self._take_lowest(given)

    def _take_lowest(self, given: str) -> str:
        name = self._lowest_free(given)
        if len(name) * 4 > LONGEST_NAME and (cause := fault(name)):
            raise misuse(f"a step's name {cause}")
        self._taken.add(name)
        return name

    def _lowest_free(self, given: str) -> str:
        number = self._numbers.get(given, 1)
        while (name := given if number == 1 else f"{given}#{number}") in self._taken or name in self._reserved:
            number += 1
        self._numbers[given] = number
        return name

    def _number(self, claim: Claim, is_of_an_earlier_call: bool = False) -> None:
        given = claim.given
        name = claim.name = self._take_lowest(given)
        is_known = is_of_an_earlier_call or self._has_begun(name)
        if given not in self._owners and (is_known or not claim.is_late):
            self._owners[given] = claim.branch
        if self._owners.get(given) is not claim.branch and not is_known:
            claim.note = suffixed(name, BINDING)
            bound = {"name": name, "given": given, "path": claim.branch.path, "nth": claim.nth}
            self._note(claim.note, encode(bound).encode())

    def _has_begun(self, name: str) -> bool:
        return self._records.is_known(name) or self._records.has_tries(name)

    def decide_for(self, record: str) -> list[Claim]:
        """The replay has come to a record that nobody has asked for. Gives the claims that this names."""
        name = OF_A_TRY.sub("", record)
        given = name if name in self.undecided else re.sub(r"#\d+$", "", name)
        waiting, decided = self.undecided.get(given, []), []
        while waiting and name not in self._taken and name not in self._reserved:
            decided.append(waiting.pop(0))
            self._number(decided[-1], is_of_an_earlier_call=True)
        if not waiting:
            self.undecided.pop(given, None)
        return decided

    def decide_all(self, alive: set[str]) -> list[Claim]:
        """The replay can go no further without them. `alive` has the paths of the branches that there are."""
        claims = [claim for waiting in self.undecided.values() for claim in waiting]
        self.undecided = {}
        for claim in claims:
            if place := self._orphan_for(claim, alive):
                claim.name = self._bindings[claim.given].pop(place)
            else:
                self._number(claim)
        return claims

    def _orphan_for(self, claim: Claim, alive: set[str]) -> Place | None:
        """A binding whose branch is gone, as when its function has been renamed."""

        def is_gone(path: str) -> bool:
            return not any(each == path or (each and path.startswith(f"{each}/")) for each in alive)

        bindings = self._bindings.get(claim.given, {})
        orphans = [place for place, name in bindings.items() if self._has_begun(name) and is_gone(place[0])]
        own = numbers_in(claim.branch.path), claim.nth
        alike = (place for place in orphans if (numbers_in(place[0]), place[1]) == own)
        return next(alike, orphans[0] if orphans else None)


def numbers_in(path: str) -> list[str]:
    return [part.rpartition(":")[2] for part in path.split("/")]
