"""The tasks of test_timing_options.py. timed.mjs has the same."""

from baton_tasks import Baton

app = Baton("shop")


def same(value: int) -> int:
    return value


app.task(name="same")(same)
app.task(name="stale", delay="1h", expires="100ms")(same)
app.task(name="reindex", debounce={"key": "index", "period": "1h", "max_wait": "2h"})(same)
app.task(name="limited", rate_key="mail", rate_limit={"count": 2, "per": "1h"})(same)


@app.task(retention="1h", failure_retention="100ms")
def forgotten(value: int) -> int:
    return 1 // value
