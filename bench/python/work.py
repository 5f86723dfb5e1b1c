"""The function that both Baton's workers and Celery's run."""


def work(n: int) -> dict[str, int]:
    return {"n": n}
