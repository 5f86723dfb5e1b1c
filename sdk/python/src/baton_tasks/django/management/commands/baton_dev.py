"""`manage.py baton_dev`."""

import os
import urllib.parse
from pathlib import Path
from typing import Any

from django.core.management.base import CommandError, CommandParser
from django.db import connections

from baton_tasks.django._command import BatonCommand


class Command(BatonCommand):
    help = "Runs a manager, the dashboard and the tasks of every queue until stopped, as `baton dev` does."
    flags = {
        "listen": "Where to serve the API, as HOST:PORT. By default, at the backend's URL.",
        "data": "The directory of Baton's database, baton.db.",
        "token": "Requires this token of every client. By default, the backend's TOKEN.",
    }

    def add_arguments(self, parser: CommandParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--reload", action="store_true", help="Starts the workers again when a file changes.")

    def handle(self, *args: Any, **options: Any) -> None:
        backends, data = self.backends(), Path(options["data"] or ".", "baton.db").resolve()
        for backend in backends:
            database = backend.settings.database
            if database and Path(connections[database].settings_dict["NAME"]).resolve() != data:
                raise CommandError(
                    f"TASKS[{backend.alias!r}] enqueues into the DATABASE {database!r}, but baton_dev reads only "
                    f"{data}. Leave that option out here, or run `baton manager` on that database, and baton_worker"
                )
        first, variables = backends[0].settings, dict[str, str]()
        if (url := first.url or os.environ.get("BATON_URL")) and not os.environ.get("BATON_HTTP_LISTEN"):
            variables["BATON_HTTP_LISTEN"] = urllib.parse.urlsplit(url).netloc.rpartition("@")[2]
        if first.token:
            variables["BATON_TOKEN"] = first.token
        self.become("dev", ["--reload"] if options["reload"] else [], options, **variables)
