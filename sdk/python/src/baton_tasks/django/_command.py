"""What `baton_worker` and `baton_dev` share: each becomes the `baton` command, for this project."""

import os
import shutil
import sys
import sysconfig
from typing import Any, NoReturn

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management.base import BaseCommand, CommandError, CommandParser

from baton_tasks._worker.pipes import refuse_windows
from baton_tasks.django._backend import Backend, backends

TARGET = "baton_tasks.django.worker:app"


class BatonCommand(BaseCommand):
    #: Besides those that both commands have: each flag that takes one value, which `baton` checks, and its help.
    flags: dict[str, str]

    def _flags(self) -> dict[str, str]:
        shared = {"concurrency": "The most calls at once in each process.", "processes": "How many processes to run."}
        return shared | self.flags

    def add_arguments(self, parser: CommandParser) -> None:
        for name, help in self._flags().items():
            parser.add_argument(f"--{name}", dest=name, help=help)

    def backends(self) -> list[Backend]:
        try:
            return backends()
        except ImproperlyConfigured as error:
            raise CommandError(error) from None

    def become(self, command: str, arguments: list[str], options: dict[str, Any], **variables: str) -> NoReturn:
        """The process is replaced, so a supervisor's signals go straight to Baton."""
        refuse_windows()
        if not settings.SETTINGS_MODULE:
            raise CommandError("worker processes import the settings, so set DJANGO_SETTINGS_MODULE")
        places = [os.path.dirname(sys.executable), sysconfig.get_path("scripts"), *os.get_exec_path()]
        variables |= {
            "PATH": os.pathsep.join(dict.fromkeys(places)),
            "PYTHONPATH": os.pathsep.join(project_path()),
            "_BATON_PYTHON": sys.executable,
            "DJANGO_SETTINGS_MODULE": settings.SETTINGS_MODULE,
        }
        if not (program := shutil.which("baton", path=variables["PATH"])):
            raise CommandError("there is no `baton` command; install the wheel that has Baton's program")
        given = [f"--{name}={options[name]}" for name in self._flags() if options[name] is not None]
        sys.stdout.flush()
        os.execve(program, [program, command, TARGET, *given, *arguments], os.environ | variables)


def project_path() -> list[str]:
    """The directory of manage.py, and any that it or its flags have added."""
    pythons_own = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    return [os.path.abspath(place) for place in sys.path if os.path.exists(place) and not place.startswith(pythons_own)]
