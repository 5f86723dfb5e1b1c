"""What the tests of durable functions in Python share."""

from support import until

KINDS = ["async", "plain"]
TO_PLAIN = {"async def": "def", "await ": "", "AsyncContext": "Context", "async_": "plain_"}


def with_handlers(project, kind):
    """Makes the functions of durable.py plain, if that is their kind."""
    if kind == "plain":
        source = (project.directory / "durable.py").read_text()
        for old, new in TO_PLAIN.items():
            source = source.replace(old, new)
        project.write("durable.py", source)
    return project


def notes(project, handle, count=0):
    return project.noted(f"{handle.id}.notes", count)


def let_through(project, handle, *gates):
    for gate in gates:
        project.write(f"{handle.id}.{gate}")


def names(handle):
    return [step["name"] for step in handle.steps()]


def reaches(handle, status, waiting_for=""):
    until(lambda: (task := handle.get())["status"] == status and waiting_for in (task.get("waiting_for") or ""))


def waits(handle):
    return [wait["name"] for wait in handle.get()["waits"]]
