"""Which records made a call fail, so that its next try does not just meet them again."""

from typing import NamedTuple

from baton_tasks._exceptions import attribute, members, original


class Cause(NamedTuple):
    #: It is kept so that no other object gets its id.
    error: BaseException
    name: str
    is_wait: bool


class Blame:
    def __init__(self) -> None:
        #: At most one for each record.
        self._causes: dict[int, Cause] = {}
        #: Failed steps that the handler has not been given, and those that it has asked for nothing since.
        self._unseen: dict[str, None] = {}
        self._last: list[str] = []

    def failed(self, name: str) -> None:
        self._unseen[name] = None

    def raised(self, error: BaseException, name: str, is_wait: bool) -> BaseException:
        self._causes[id(error)] = Cause(error, name, is_wait)
        if not is_wait:
            self._unseen.pop(name, None)
            self._last.append(name)
        return error

    def go_on(self) -> None:
        self._last.clear()

    def causes_of(self, error: BaseException) -> tuple[list[str], list[str]]:
        """The steps, and the waits."""
        steps = [*self._last, *self._unseen]
        waits: list[str] = []
        unread, read = [error], set()
        while unread:
            if id(each := original(unread.pop())) in read:
                continue
            read.add(id(each))
            if cause := self._causes.get(id(each)):
                (waits if cause.is_wait else steps).append(cause.name)
            else:
                related = [*members(each), attribute(each, "__cause__"), attribute(each, "__context__")]
                unread += (other for other in related if other is not None)
        return list(dict.fromkeys(steps)), waits
