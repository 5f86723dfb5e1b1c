"""The Python package has no import circle, among its files or among its folders."""

import ast
from graphlib import TopologicalSorter

from support import REPOSITORY

SOURCE = REPOSITORY / "sdk/python/src"
FILES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}


def imports_of(module):
    """Those inside functions and under `if TYPE_CHECKING` too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import, which this test cannot follow"
            names = (f"{node.module}.{each.name}" for each in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


def folder_of(module):
    return ".".join(module.split(".")[:2])


def test_files_import_in_one_direction():
    graph = {module: imports_of(module) for module in FILES}
    assert "baton_tasks._app" in graph["baton_tasks"]
    TopologicalSorter(graph).prepare()


def test_folders_import_in_one_direction():
    folders = TopologicalSorter()
    for module in FILES:
        folders.add(folder_of(module), *set(map(folder_of, imports_of(module))) - {folder_of(module)})
    folders.prepare()
