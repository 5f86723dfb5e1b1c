"""Adds to the site what is not in docs/: the libraries' APIs, and the repository's files that the manual links to."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parents[1]
CODE_OR_LINK = re.compile(r"```.*?```|\]\(([^)#:\s]+)(#[^)\s]*)?\)", re.DOTALL)
PYTHON_API = "# Python API\n\n::: baton_tasks\n\n::: baton_tasks.testing\n\n::: baton_tasks.pydantic_ai\n"


def address(path: Path) -> str:
    """Where the site has a file or folder of the repository."""
    if path.is_relative_to(DOCS):
        return str(path.relative_to(DOCS))
    return f"repository/{str(path.relative_to(DOCS.parent)).replace('.', '-')}.md"


def as_markdown(path: Path) -> str:
    title = f"# `{path.relative_to(DOCS.parent)}`\n\n"
    if path.is_dir():
        inside = [each.name for each in sorted(path.iterdir()) if not each.name.startswith((".", "__", "node_modules"))]
        return title + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in inside)
    text = path.read_text(errors="replace")
    return text if path.suffix == ".md" else f"{title}`````{path.suffix[1:]}\n{text}\n`````\n"


def relink(markdown: str, path: Path, linked: list[Path]) -> str:
    """Points each link at its place in the site, and adds to `linked` those that lead out of docs/."""

    def point(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        target = (path.parent / match[1]).resolve()
        if not target.exists():
            raise PluginError(f"{path} links to {match[1]}, which does not exist")
        if not target.is_relative_to(DOCS):
            linked.append(target)
        return f"]({os.path.relpath(address(target), os.path.dirname(address(path)) or '.')}{match[2] or ''})"

    return CODE_OR_LINK.sub(point, markdown) if path.is_dir() or path.suffix == ".md" else markdown


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked: list[Path] = []
    for page in files.documentation_pages():
        page.content_string = relink(page.content_string, DOCS / page.src_uri, linked)
    while linked:
        path = linked.pop()
        if not files.get_file_from_path(address(path)):
            files.append(File.generated(config, address(path), content=relink(as_markdown(path), path, linked)))
    files.append(File.generated(config, "reference/python-api.md", content=PYTHON_API))
    typescript = Path(os.environ["TYPESCRIPT_API"])
    for path in typescript.rglob("*.md"):
        place = f"reference/typescript-api/{path.relative_to(typescript)}"
        files.append(File.generated(config, place, content=path.read_text()))
    return files
