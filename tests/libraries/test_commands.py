"""`baton dev`, `baton worker` and `baton-manager`, with no YAML."""

import re

import pytest
import yaml
from support import PATIENCE, REPOSITORY

PYTHON = 'from baton_tasks import Baton\napp = Baton("shop")\n@app.task\ndef answer(): return %s\n'
MODULE = 'import { Baton } from "baton-tasks";\nexport const app = new Baton("shop");\napp.task("answer", () => %s);\n'
COMMON = 'exports.app = new (require("baton-tasks").Baton)("shop");\nexports.app.task("answer", () => %s);\n'
TYPED = "enum Kind { One = 1 }\n" + MODULE % "Kind.One as number * %s"


@pytest.mark.parametrize(
    ("file", "target", "source"),
    [
        ("shop.py", "shop:app", PYTHON),
        ("shop.py", "shop.py", PYTHON),
        ("shop.mjs", "shop.mjs", MODULE),
        ("shop.cjs", "shop.cjs", COMMON),
        ("shop.js", "shop.js", COMMON),
        ("shop.ts", "shop.ts", TYPED),
        ("shop.mts", "shop.mts", TYPED),
    ],
    ids=["module", "py", "mjs", "cjs", "js", "ts", "mts"],
)
def test_dev_runs_each_kind_of_target(project, file, target, source):
    project.write(file, source % 42)
    dev = project.dev(target)
    assert project.result("answer") == 42
    dev.stop()


@pytest.mark.parametrize(("file", "source"), [("shop.py", PYTHON), ("shop.ts", TYPED)], ids=["python", "node"])
def test_an_import_error_shows_its_traceback_and_with_reload_waits_for_the_next_edit(project, file, source):
    project.listen()
    project.write(file, source % 1 + "missing()\n")
    for command in (["dev", file], ["worker", file, "--processes", 3]):
        said = project.run("baton", *command, code=3, BATON_REDIS_URL=f"redis://127.0.0.1:{project.port()}")
        assert len(re.findall(r"missing'? is not defined", said)) == 1 and re.search(rf'{file}(", line |:)5', said)
        assert "Baton is running" not in said

    dev = project.dev(file, "--reload")
    dev.logged("Waiting for the next edit")
    queued = project.enqueue("answer")
    project.write(file, source % 1)
    assert queued.result(PATIENCE) == 1
    project.write(file, source % 2)
    dev.logged("executor started", times=2)
    assert project.result("answer") == 2
    dev.stop()


def test_reload_hands_a_running_task_to_the_new_code(project, target):
    dev = project.dev(target, "--reload")
    handle = project.enqueue("wait", gate="gate")
    project.noted("began")
    project.write("helper.py")
    first, second = (line.split()[0] for line in project.noted("began", 2))
    project.write("gate")
    assert handle.result(PATIENCE) == int(second) != int(first) and handle.get()["retries"] == 0
    dev.stop()


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["dev", "nope:app"], 3, "there is no module `nope`"),
        (["dev", "handlers:ap"], 3, 'needs a line such as `ap = Baton("shop")`'),
        (["dev", "nope.ts"], 2, "nope.ts: No such file"),
        (["dev", "empty.mjs"], 3, "export const app"),
        (["dev", "idle:app"], 3, "has no tasks"),
        (["dev", "tasks.yaml", "--reload"], 2, "are for an application"),
        (["worker", "handlers"], 2, "expected `module:app`"),
        (["worker", "handlers:app", "--set", "max_memory=500"], 2, "error: max_memory: expected a size"),
    ],
)
def test_a_mistake_on_the_command_line_is_named(project, arguments, code, cause):
    project.listen()
    project.write("empty.mjs")
    project.write("idle.py", PYTHON.partition("@")[0])
    assert cause in project.run("baton", *arguments, code=code)


def test_python_and_typescript_enqueue_each_others_tasks(project):
    project.manager()
    project.worker("handlers:app")
    source = """
        import { Baton } from "baton-tasks";
        export const app = new Baton("front");
        const same = app.remote("same", { appName: "shop" });
        app.task("next", async ({ n }) => (await same.enqueue({ value: n + 1n })).result());
    """
    project.write("front.mjs", source)
    project.worker("front.mjs")
    assert project.app.remote("next", app_name="front").enqueue(n=2**64).result(PATIENCE) == 2**64 + 1


def test_a_worker_takes_a_config_too(project):
    project.manager("--set", "main_name=boss")
    settings = {"manager_namespace": "boss", "max_calls": 1, "methods": {"say": {"command": ["echo", "hello"]}}}
    project.write("worker.yaml", yaml.dump([{"cls": "TaskExecutor", "settings": settings}]))
    project.worker("handlers:app", "--config", "worker.yaml")
    assert project.result("say") == "hello" and project.result("pid") != project.result("pid")


def test_the_commands_and_variables_of_the_compose_file_work(project):
    """With this test's own servers in place of its containers."""
    project.servers()
    project.listen()
    services = yaml.safe_load((REPOSITORY / "packaging/compose.yaml").read_text())["services"]
    own = project.environment | {"BATON_TOKEN": "only for tests"}
    project.environment = {name: value for name, value in own.items() if not name.startswith("BATON_")}
    project.write("shop.py", (REPOSITORY / "examples/python/shop.py").read_text())
    for name in ("manager", "worker"):
        project.start(
            *services[name]["command"], **{variable: own[variable] for variable in services[name]["environment"]}
        )
    assert "shipped" in project.run("python3", "shop.py", BATON_URL=project.url, BATON_TOKEN=own["BATON_TOKEN"])
