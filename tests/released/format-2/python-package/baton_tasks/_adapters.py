"""Lets a worker serve another system's application."""

import functools

from baton_tasks._app import Baton


@functools.singledispatch
def as_baton(app: object) -> Baton | None:
    """What a worker serves for its target. An adapter adds its own class with `@as_baton.register`."""
    return app if isinstance(app, Baton) else None
