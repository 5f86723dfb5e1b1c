"""Puts Baton's programs into the wheel, and gives it the library's own metadata."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PROGRAMS = ("baton", "baton-manager", "baton-executor")


class LibraryMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        metadata.update(tomllib.loads(Path(self.root, "sdk/python/pyproject.toml").read_text())["project"])


class Programs(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        directory = Path(os.environ.get("BATON_PROGRAMS") or self.compile())
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["shared_scripts"] = {str(directory / name): name for name in PROGRAMS}

    def compile(self) -> Path:
        command = ["cargo", "build", "--release", "--locked", "--workspace", *(f"--bin={name}" for name in PROGRAMS)]
        try:
            subprocess.run(command, cwd=self.root, check=True)
        except FileNotFoundError:
            sys.exit("Building Baton's programs needs Rust. Install a wheel from packaging/build, or sdk/python alone.")
        return Path(self.root, os.environ.get("CARGO_TARGET_DIR", "target"), "release")
