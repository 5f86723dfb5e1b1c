"""One backend's entry in the setting `TASKS`."""

import functools
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from django.core.exceptions import ImproperlyConfigured
from django.db import connections

from baton_tasks import Baton, Enqueuer, app_name_for

KEYS = ("BACKEND", "QUEUES", "OPTIONS")
OPTIONS = ("URL", "TOKEN", "RETRY_FOR", "DATABASE", "SCHEMA", "POLICY")
# The other fields of a task are Django's to set, or would make one `enqueue` stand for another.
POLICY = (
    "max_retries",
    "retry_delay",
    "max_exec_timeout",
    "queue_timeout",
    "max_restarts",
    "reclaim_delay",
    "expires",
    "retention",
    "failure_retention",
    "concurrency_key",
    "concurrency_limit",
    "rate_key",
    "rate_limit",
)
# A task of Django's has no time limit, and waits for as long as its queue has no worker.
NO_TIME_LIMIT = "100y"


@functools.cache
def client(url: str | None, token: str | None, schema: str | None, retry_for: float) -> Baton:
    """Django makes a backend for each thread or async request. They share this, and so its connections."""
    return Baton("django", url=url, token=token, schema=schema, retry_for=retry_for)


class Settings:
    def __init__(self, alias: str, params: Mapping[str, Any]) -> None:
        self._place = f"TASKS[{alias!r}]"
        options = self._known("", params, KEYS).get("OPTIONS", {})
        self._known("['OPTIONS']", options, OPTIONS)
        policy = self._known("['OPTIONS']['POLICY']", options.get("POLICY", {}), POLICY)
        self._policy: dict[str, Any] = {"max_exec_timeout": NO_TIME_LIMIT}
        self._policy |= {name: value for name, value in policy.items() if value is not None}
        self.url: str | None = options.get("URL")
        self.token: str | None = options.get("TOKEN")
        self.database: str | None = options.get("DATABASE")
        if isinstance(params.get("QUEUES"), str):
            self._refuse("['QUEUES'] must be a list of names")
        if self.database is not None:
            self._check_database(self.database)
        elif options.get("SCHEMA"):
            self._refuse("['OPTIONS'] has 'SCHEMA', which is used only with 'DATABASE'")
        if not isinstance(retry_for := options.get("RETRY_FOR", 30), int | float):
            self._refuse(f"['OPTIONS']['RETRY_FOR'] must be a number of seconds, and not {retry_for!r:.100}")
        self.app = client(self.url, self.token, options.get("SCHEMA"), retry_for)

    def enqueuer(self, method: str, queue: str) -> Enqueuer[..., Any]:
        connection = None if self.database is None else connections[self.database]
        return self.app.remote(method, app_name=app_name_for(queue)).using(connection=connection, **self._policy)

    def _known(self, place: str, given: Any, names: Collection[str]) -> Mapping[str, Any]:
        if not isinstance(given, Mapping):
            self._refuse(f"{place} must be a dict")
        for name in given:
            if name not in names:
                self._refuse(f"{place} has {name!r}, which Baton's backend does not take; it takes {', '.join(names)}")
        return given

    def _check_database(self, alias: str) -> None:
        if alias not in connections:
            self._refuse(f"['OPTIONS']['DATABASE'] is {alias!r}, which is not in DATABASES")
        if (vendor := connections[alias].vendor) not in ("postgresql", "sqlite"):
            self._refuse(f"['OPTIONS']['DATABASE'] must be the manager's, on PostgreSQL or SQLite, and not on {vendor}")

    def _refuse(self, cause: str) -> NoReturn:
        raise ImproperlyConfigured(self._place + cause)
