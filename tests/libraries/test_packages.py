"""Installing as a new user would: in a new directory, with no Rust and none of the repository's programs on PATH."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tarfile
import zipfile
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
    assert user.run("venv/bin/python", "shop.py") == "shipped\n"
    dev.stop()


def check_manager_and_executor(user, directory):
    """They are the one file, under either name and as subcommands."""
    for name in ("manager", "executor"):
        assert user.run(f"{directory}/baton-{name}", "--version").startswith(f"baton-{name} ")
        assert (user.directory / directory / f"baton-{name}").stat().st_size < 1000
        assert "no such file.yaml" in user.run(f"{directory}/baton-{name}", "--config", "no such file.yaml", code=1)


def test_the_wheel_runs_the_readmes_file_and_lives_beside_django_baton(user, built):
    pip_install(user, *built.glob("*.whl"))
    check_readme(user)
    check_manager_and_executor(user, "venv/bin")
    user.run("venv/bin/python", "-c", "from baton import Worker, Client, task")

    both = "import baton.apps; from baton_tasks import Baton, Worker; print(baton.apps.BatonConfig.name)"
    for later in (["django-baton==5.9.3", "django==5.2.20"], ["--force-reinstall", "--no-deps", *built.glob("*.whl")]):
        pip_install(user, *later)
        assert user.run("venv/bin/python", "-c", both) == "baton\n"
    check_readme(user)


def check_shop(user, *baton):
    user.write("shop.ts", SHOP)
    dev = user.start(*baton, "dev", "shop.ts")
    dev.logged("Baton is running")
    assert user.run("npx", "--no", "tsx", "shop.ts", "order").splitlines()[-1] == "16.5"
    assert "FINISHED" in user.run("npx", "--no", "baton", "list")
    dev.stop()


def npm_install(user, *arguments):
    if not (user.directory / "package.json").exists():
        user.write("package.json", "{}")
    user.run("npm", "install", "--no-audit", *arguments)


def manifest(tarball):
    with tarfile.open(tarball) as files:
        assert files.getmember("package/README.md").size
        return json.load(files.extractfile("package/package.json"))


def test_the_tarballs_run_a_typescript_file(user, built):
    npm_install(user, *built.glob("*.tgz"))
    # So a signal, even SIGKILL, goes to the program itself.
    assert (user.directory / "node_modules/.bin/baton").resolve().stat().st_size > 1_000_000
    check_shop(user, "node_modules/.bin/baton")
    check_manager_and_executor(user, "node_modules/.bin")
    # Another package manager may give the name to the library's own command.
    check_shop(user, "node_modules/baton-tasks/dist/launcher.js")


def test_the_npm_library_installs_anywhere_and_says_what_runs_tasks(user, built):
    (library,), (program,) = built.glob("baton-tasks-*.tgz"), built.glob("baton-program-*.tgz")
    assert library.stat().st_size < 1_000_000
    assert not {"os", "cpu", "libc", "optionalDependencies"} & manifest(library).keys()
    assert "baton" not in json.dumps([manifest(each).get("dependencies") for each in (library, program)])

    npm_install(user, library)
    said = user.run("node_modules/.bin/baton", "dev", code=1)
    assert "no `baton` program" in said and f"./dist/{manifest(program)['name']}-*.tgz" in said
    path = f"{user.directory}/node_modules/.bin:{user.environment['PATH']}:{PROGRAMS}"
    assert "no-such-command" in user.run("node_modules/.bin/baton", "no-such-command", code=2, PATH=path)

    # A lock file that was made on one platform is used on another.
    npm_install(user, "--save-optional", program)
    user.run("npm", "ci", "--no-audit", "--os=darwin", "--cpu=arm64")
    assert not (user.directory / "node_modules" / manifest(program)["name"]).exists()
    user.run("node", "-e", "new (require('baton-tasks').Baton)('shop')")


@pytest.mark.parametrize("package", ["*-py3-none-any.whl", "*.tar.gz"])
def test_the_python_library_installs_anywhere_and_says_what_runs_tasks(user, built, package):
    (file,) = (built / "library").glob(package)
    assert file.stat().st_size < 1_000_000
    pip_install(user, file)
    said = user.run("venv/bin/baton", "dev", code=1)
    assert "no `baton` program" in said and "pip install" in said
    # The Python that is beside the real program does not have the application's packages.
    (user.directory / "other").mkdir()
    shutil.copy(PROGRAMS / "baton", user.directory / "other")
    (user.directory / "other/python3").symlink_to("/bin/false")
    check_readme(user, PATH=f"{user.directory}/venv/bin:{user.directory}/other")
    pip_install(user, "--force-reinstall", "--no-deps", *built.glob("*.whl"))
    check_readme(user)


@pytest.mark.parametrize(
    ("flags", "tag"),
    [(["-static"], "manylinux_2_17_{0}.musllinux_1_1_{0}"), ([], "none-linux_{0}")],
    ids=["static", "not"],
)
def test_a_wheels_tag_says_what_its_program_needs(tmp_path, flags, tag):
    subprocess.run(["cc", *flags, "-xc", "-o", tmp_path / "baton", "-"], input=b"int main() {}", check=True)
    build = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, REPOSITORY]
    subprocess.run(build, env=os.environ | {"BATON_PROGRAMS": str(tmp_path)}, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.name.endswith(f"{tag.format(platform.machine())}.whl")
    with zipfile.ZipFile(wheel) as files:
        (metadata,) = (name for name in files.namelist() if name.endswith("METADATA"))
        assert b"# baton-tasks" in files.read(metadata)


@pytest.mark.parametrize(
    ("target", "advice"),
    [("x86_64-pc-windows-msvc", "WSL"), ("aarch64-apple-darwin", "on a Mac"), ("arm64", "is not a target")],
)
def test_a_target_that_cannot_be_built_here_is_refused(project, target, advice):
    assert advice in project.run(REPOSITORY / "packaging/build", "dist", "--target", target, code=2)
    assert not (project.directory / "dist").exists()


def test_a_link_to_the_program_is_the_program_of_that_name(project):
    for name in ("baton-manager", "baton-executor"):
        (project.directory / name).symlink_to(PROGRAMS / "baton")
        assert project.run(f"./{name}", "--help") == project.run(PROGRAMS / name, "--help")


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
        subprocess.run(["strip", "-o", stripped / "baton", PROGRAMS / "baton"], check=True)
        pip_install(user, f"git+file://{source}", BATON_PROGRAMS=str(stripped))
        check_readme(user)
    else:
        pip_install(user, f"git+file://{source}#subdirectory=sdk/python")
        assert not (user.directory / "venv/bin/baton").exists()
        check_readme(user, PROGRAMS / "baton", PATH=str(user.directory / "venv/bin"))
