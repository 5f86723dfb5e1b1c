"""Other systems' queues, as Baton's applications."""

import re


def app_name_for(queue: str) -> str:
    """The application that stands for a queue or a board. A name that Baton allows stays as it is.

    A dot becomes `--`, and any other character that Baton does not allow its code between hyphens, such as `-3a-`.
    """
    name = re.sub(r"[^A-Za-z0-9_-]", lambda found: f"-{ord(found[0]):x}-", queue.replace(".", "--"))
    if not 0 < len(name) <= 255:
        raise ValueError(f"the name {queue!r:.100} cannot be an application's, which has 1 to 255 characters")
    return name
