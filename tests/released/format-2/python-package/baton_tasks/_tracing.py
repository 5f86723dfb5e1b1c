"""Carries the caller's OpenTelemetry context into the handler, where the application has imported that library."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from baton_tasks._context import CURRENT


def is_in_use() -> bool:
    return "opentelemetry.trace" in sys.modules


def propagator() -> Any:
    return importlib.import_module("opentelemetry.trace.propagation.tracecontext").TraceContextTextMapPropagator()


def traceparent() -> str | None:
    headers: dict[str, str] = {}
    if is_in_use():
        propagator().inject(headers)
    running = CURRENT.get()
    return headers.get("traceparent") or (running.traceparent if running else None)


@contextmanager
def continued(traceparent: str) -> Iterator[None]:
    context = importlib.import_module("opentelemetry.context")
    token = context.attach(propagator().extract({"traceparent": traceparent}))
    try:
        yield
    finally:
        context.detach(token)
