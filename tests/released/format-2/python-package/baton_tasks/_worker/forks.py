"""For a handler that forks, and whose child comes back to the worker's own code."""

import contextlib
import os
import sys
import traceback


def end_if_child(parent: int, error: BaseException | None) -> None:
    """Ends the child as a script would, since only its parent may go on with calls."""
    if os.getpid() == parent:
        return
    code = 0
    with contextlib.suppress(BaseException):
        if isinstance(error, SystemExit):
            code = error.code if isinstance(error.code, int) else int(error.code is not None)
        elif error:
            code = 1
            traceback.print_exception(error)
        sys.stdout.flush()
    os._exit(code)
