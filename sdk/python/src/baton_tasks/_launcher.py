"""The `baton` command of the wheel that has no program. It runs a real one from PATH, or says what to install."""

import os
import platform
import signal
import sys
from contextlib import suppress

from baton_tasks._worker.pipes import refuse_windows


def main() -> None:
    refuse_windows()
    for directory in os.get_exec_path():
        program = os.path.join(directory, "baton")
        with suppress(OSError), open(program, "rb") as file:
            # A script may be this one, or lead back to it.
            if file.read(2) != b"#!" and os.access(program, os.X_OK):
                # Python ignores it, and that would be handed down.
                signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
                os.execve(program, [program, *sys.argv[1:]], os.environ | {"_BATON_PYTHON": sys.executable})
    sys.exit(
        f"There is no `baton` program for {platform.system()} on {platform.machine()} here: only the library is "
        "installed, which can enqueue tasks and test them.\n"
        "To run tasks, install this platform's wheel, which `packaging/build dist` writes in Baton's repository:\n"
        "  pip install --force-reinstall dist/*.whl"
    )
