"""The board's configuration, from a dict or from a URI such as `baton://127.0.0.1:7420?retention=30d`."""

from collections.abc import Mapping
from typing import Any

KEYS = ("url", "token", "retry_for", "expiry", "retention", "reclaim_delay", "max_restarts")
# TaskFlow adds these, and the values in a URI are text.
FROM_TASKFLOW = ("board", "hostname", "port")


class Settings:
    def __init__(self, conf: Mapping[str, Any]) -> None:
        for key in conf:
            if key not in KEYS + FROM_TASKFLOW:
                raise ValueError(f"Baton's job board does not take `{key}`; it takes {', '.join(KEYS)}")
        if "port" in conf and not str(conf.get("hostname")).endswith(f":{conf['port']}"):
            raise ValueError("Baton's job board does not take `port`; give `url`, such as http://127.0.0.1:7420")
        #: For the manager's client.
        self.client: dict[str, Any] = {
            "url": conf.get("url") or (f"http://{conf['hostname']}" if "hostname" in conf else None),
            "token": conf.get("token"),
            "retry_for": number(conf, "retry_for", float, 30),
        }
        #: For each job that is posted.
        self.job: dict[str, Any] = {key: conf.get(key) for key in ("retention", "reclaim_delay")}
        self.job["max_restarts"] = number(conf, "max_restarts", int, None)
        self.expiry: float = number(conf, "expiry", float, 30)


def number(conf: Mapping[str, Any], key: str, kind: type[float] | type[int], default: float | None) -> Any:
    try:
        return default if conf.get(key) is None else kind(conf[key])
    except (TypeError, ValueError):
        raise ValueError(f"`{key}` must be a number, and not {conf[key]!r:.100}") from None
