"""`manage.py baton_worker`."""

from typing import Any

from django.core.management.base import CommandError, CommandParser

from baton_tasks.django._command import BatonCommand


class Command(BatonCommand):
    help = "Runs the project's tasks until stopped, as `baton worker` does. It needs Redis and a manager."
    flags = {"config": "A YAML file that lists the executor's services.", "log-format": "`text` or `json`."}

    def add_arguments(self, parser: CommandParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("-Q", "--queues", action="append", help="The queues to serve, as a,b. By default, all.")
        parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="Sets a Baton variable.")

    def handle(self, *args: Any, **options: Any) -> None:
        queues = self.queues([name for names in options["queues"] or () for name in names.split(",")])
        if with_comma := [name for name in queues if "," in name]:
            raise CommandError(f"the queue {with_comma[0]!r} cannot be served, since its name has a comma")
        arguments = [f"--queues={','.join(queues)}", *(f"--set={each}" for each in options["set"])]
        self.become("worker", arguments, options)

    def queues(self, chosen: list[str]) -> list[str]:
        backends = self.backends()
        known = sorted({name for backend in backends for name in backend.queues})
        if not all(backend.queues for backend in backends):
            if not chosen:
                raise CommandError("an empty QUEUES allows any queue, so name those to serve with -Q")
        elif unknown := [name for name in chosen if name not in known]:
            raise CommandError(f"the queue {unknown[0]!r} is not in QUEUES, which has {', '.join(known)}")
        return chosen or known
