"""Puts Baton's program into the wheel, and gives it the library's own metadata."""

import os
import shutil
import struct
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ELF_PROCESSORS = {62: "x86_64", 183: "aarch64"}
ELF_INTERPRETER = 3
# The oldest systems are those that Rust builds for.
MAC_PLATFORMS = {0x01000007: "macosx_10_12_x86_64", 0x0100000C: "macosx_11_0_arm64"}


def platform_of(program: Path) -> str:
    """Read from the file, so that the tag cannot claim more than is true."""
    with program.open("rb") as file:
        head = file.read(1 << 16)
    if head.startswith(b"\xcf\xfa\xed\xfe") and (mac := MAC_PLATFORMS.get(struct.unpack_from("<I", head, 4)[0])):
        return mac
    if head.startswith(b"\x7fELF\x02\x01") and (processor := ELF_PROCESSORS.get(struct.unpack_from("<H", head, 18)[0])):
        (table,), (size, count) = struct.unpack_from("<Q", head, 32), struct.unpack_from("<HH", head, 54)
        is_static = all(struct.unpack_from("<I", head, table + at * size)[0] != ELF_INTERPRETER for at in range(count))
        systems = ["manylinux2014", "manylinux_2_17", "musllinux_1_1"] if is_static else ["linux"]
        return ".".join(f"{system}_{processor}" for system in systems)
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


class LibraryMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        metadata.update(tomllib.loads(Path(self.root, "sdk/python/pyproject.toml").read_text())["project"])
        metadata["readme"] = f"sdk/python/{metadata['readme']}"


class Program(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        given = os.environ.get("BATON_PROGRAMS")
        program = Path(given, "baton") if given else self.compile()
        build_data.update(pure_python=False, tag=f"py3-none-{platform_of(program)}")
        build_data["shared_scripts"] = {str(program): "baton"}
        # A file can be listed only once.
        self.aliases = tempfile.TemporaryDirectory()
        for name in ("baton-manager", "baton-executor"):
            alias = Path(shutil.copy(Path(self.root, "packaging/alias"), Path(self.aliases.name, name)))
            alias.chmod(0o755)
            build_data["shared_scripts"][str(alias)] = name

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.aliases.cleanup()

    def compile(self) -> Path:
        instead = "Or install the library alone, from sdk/python."
        if sys.platform == "win32":
            sys.exit(f"Baton's programs do not run on Windows. Install this in WSL. {instead}")
        if not shutil.which("cargo"):
            sys.exit(f"Building Baton's program needs Rust. Install a wheel from packaging/build. {instead}")
        # It is for this machine alone, so it need not be static.
        command = ["cargo", "build", "--release", "--locked", "--package", "baton-cli"]
        subprocess.run(command, cwd=self.root, check=True)
        return Path(self.root, os.environ.get("CARGO_TARGET_DIR", "target"), "release", "baton")
