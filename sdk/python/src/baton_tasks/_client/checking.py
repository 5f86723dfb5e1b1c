"""`baton check` runs the code between a function's steps, and that must change nothing."""

import os

from baton_tasks._errors import Permanent

IS_CHECKING = bool(os.environ.get("BATON_CHECK"))


def refuse_change() -> None:
    if IS_CHECKING:
        raise Permanent(
            "it enqueues or changes a task outside any step, which every replay does again. Move that into a step, "
            "or skip it at start-up when BATON_CHECK is set",
            type="repeats",
        )
