"""Installing as a new user would: in a new directory, with no Rust and none of the repository's programs on PATH."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import PROGRAMS, REPOSITORY
from test_guides import blocks

# So that the packages are built once.
pytestmark = pytest.mark.xdist_group("packages")

SHOP = """
import { Baton } from "baton-tasks";

export const app = new Baton("shop");
export const total = app.task("total", (prices: number[]) => prices.reduce((a, b) => a + b));

if (process.argv[2] === "order") total.enqueue([4.5, 12]).then((handle) => handle.result()).then(console.log);
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    directory = tmp_path_factory.mktemp("built")
    subprocess.run([REPOSITORY / "packaging/build", directory], check=True)
    return directory


@pytest.fixture
def user(project):
    shutil.rmtree(project.directory / "node_modules")
    tools = project.directory / "tools"
    tools.mkdir()
    for name in ("node", "npm", "npx", "git", "sh", "env"):
        (tools / name).symlink_to(shutil.which(name))
    project.environment["PATH"] = str(tools)
    del project.environment["PYTHONPATH"]
    project.listen()
    return project


def pip_install(user, *requirements, **environment):
    if not (user.directory / "venv").exists():
        user.run(sys.executable, "-m", "venv", "--without-pip", "venv")
    user.run(sys.executable, "-m", "pip", "--python", "venv/bin/python", "install", *requirements, **environment)


def check_readme(user, baton="venv/bin/baton", **environment):
    user.write("shop.py", blocks("README.md", "python")[0])
    dev = user.start(baton, "dev", "shop:app", **environment)
    dev.logged("Baton is running")
    assert user.run("venv/bin/python", "shop.py") == "16.5\n"
    dev.stop()


def test_the_wheel_runs_the_readmes_file_and_lives_beside_django_baton(user, built):
    pip_install(user, *built.glob("*.whl"))
    check_readme(user)
    for program in ("baton-manager", "baton-executor"):
        assert program in user.run(f"venv/bin/{program}", "--version")
    user.run("venv/bin/python", "-c", "from baton import Worker, Client, task")

    both = "import baton.apps; from baton_tasks import Baton, Worker; print(baton.apps.BatonConfig.name)"
    for later in (["django-baton==5.9.3", "django==5.2.20"], ["--force-reinstall", "--no-deps", *built.glob("*.whl")]):
        pip_install(user, *later)
        assert user.run("venv/bin/python", "-c", both) == "baton\n"
    check_readme(user)


def test_the_tarball_runs_a_typescript_file(user, built):
    user.write("package.json", "{}")
    user.run("npm", "install", "--no-audit", *built.glob("*.tgz"))
    user.write("shop.ts", SHOP)
    dev = user.start("node_modules/.bin/baton", "dev", "shop.ts")
    dev.logged("Baton is running")
    assert user.run("npx", "--no", "tsx", "shop.ts", "order") == "16.5\n"
    assert "FINISHED" in user.run("npx", "--no", "baton", "list")
    dev.stop()


@pytest.mark.parametrize("is_whole", [True, False], ids=["with the programs", "the library alone"])
def test_pip_installs_from_a_git_url(user, is_whole):
    """The programs are the ones that are built already. `tests/install` has pip build them."""
    source = user.directory / "source"
    for part in ("sdk/python", "packaging"):
        shutil.copytree(REPOSITORY / part, source / part)
    shutil.copy(REPOSITORY / "pyproject.toml", source)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-mall"],
    ):
        user.run("git", "-C", source, *command)
    if is_whole:
        stripped = Path(user.directory, "programs")
        stripped.mkdir()
        for name in ("baton", "baton-manager", "baton-executor"):
            subprocess.run(["strip", "-o", stripped / name, PROGRAMS / name], check=True)
        pip_install(user, f"git+file://{source}", BATON_PROGRAMS=str(stripped))
        check_readme(user)
    else:
        pip_install(user, f"git+file://{source}#subdirectory=sdk/python")
        assert not (user.directory / "venv/bin/baton").exists()
        check_readme(user, PROGRAMS / "baton", PATH=str(user.directory / "venv/bin"))
