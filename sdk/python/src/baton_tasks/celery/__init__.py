"""Runs a Celery project on Baton. Import this, and give the application `baton://` URLs as its broker and backend."""

from celery import Celery
from celery.app.backends import BACKEND_ALIASES
from kombu.transport import TRANSPORT_ALIASES

from baton_tasks import Baton, as_baton
from baton_tasks.celery._coroutines import await_eager_tasks

await_eager_tasks()
for _scheme in ("baton", "batons"):
    TRANSPORT_ALIASES[_scheme] = "baton_tasks.celery._transport:Transport"
    BACKEND_ALIASES[_scheme] = "baton_tasks.celery._backend:Backend"


@as_baton.register(Celery)
def _serve(app: Celery) -> Baton:
    # Imported here, so that a program that only sends tasks does not load Celery's worker.
    from baton_tasks.celery._worker import serve

    return serve(app)
