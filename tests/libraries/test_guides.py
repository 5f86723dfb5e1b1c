"""The code of the guides and of the examples."""

import re
import shutil

import pytest
from support import REPOSITORY


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (REPOSITORY / page).read_text(), re.DOTALL)


def promised(script):
    """What the comments after `print` and `console.log` say that they print."""
    return re.findall(r"^(?:print|console\.log)\(.*(?:#|//) (.*)$", script, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "language", "file", "target", "command"),
    [
        ("python", "python", "mail.py", "mail:app", ["python3", "main.py"]),
        ("typescript", "ts", "mail.ts", "mail.ts", ["tsx", "main.mts"]),
    ],
)
def test_a_first_task(project, name, language, file, target, command):
    page = f"docs/first-steps/{name}.md"
    module, script = blocks(page, language)
    project.write(file, module)
    project.write(command[1], script)
    project.dev(target)
    for _ in range(2):
        assert project.run(*command).splitlines() == promised(script) == ["sent to ada@example.com"]
    shown = project.run("sh", "-ec", blocks(page, "sh")[-1].replace("npx ", ""))
    assert "the mail server is busy" in shown and shown.count("sending to ada@example.com") == 2


def test_the_python_guide(project):
    code = blocks("docs/reference/python.md", "python")
    module = [block for block in code if "@app." in block or block.startswith("def test_")]
    script = "\n".join(block for block in code if block not in module)
    project.write("shop.py", "\n".join(module))
    project.write("main.py", script)
    project.manager()
    worker = project.worker("shop:app")
    assert project.run("python3", "main.py").splitlines() == promised(script) and len(promised(script)) == 6
    assert "1 passed" in project.run("pytest", "shop.py")
    assert project.api("tasks/cron:shop:nightly") and "report took" in worker.log


def test_the_celery_guide(project):
    module, script, *_ = blocks("docs/how-to/celery.md", "python")
    project.listen()
    project.write("shop.py", module.replace("127.0.0.1:7420", project.url.removeprefix("http://")))
    project.write("main.py", script)
    project.dev("shop:app")
    assert project.run("python3", "main.py").splitlines() == promised(script) == ["5", "90"]


def test_the_typescript_guide(project):
    code = blocks("docs/reference/typescript.md", "ts")
    module = [block for block in code if re.search(r"app\.(task|lifespan|onFailure|declare)[(<]", block)]
    script = "\n".join(block for block in code if block not in module)
    project.write("shop.ts", "\n".join(module))
    project.write("main.mts", script)
    project.manager()
    worker = project.worker("shop.ts")
    printed = project.run("tsx", "main.mts").splitlines()
    assert [line for line in printed if line in promised(script)] == promised(script) and len(promised(script)) == 10
    assert project.api("tasks/cron:shop:nightly") and "resize took" in worker.log


def test_the_guide_to_worker_and_client(project):
    worker, *scripts = blocks("docs/reference/python-worker.md", "python")
    project.write("tasks.py", worker)
    project.write("baton.yaml", blocks("docs/reference/python-worker.md", "yaml")[0])
    project.write("main.py", "\n".join(scripts))
    project.dev("baton.yaml")
    assert project.run("python3", "main.py") == "5\n"


@pytest.mark.parametrize(
    ("example", "target", "command"),
    [("python", "shop:app", ["python3", "shop.py"]), ("typescript", "shop.ts", ["tsx", "order.mts"])],
)
def test_the_examples(project, example, target, command):
    shutil.copytree(REPOSITORY / "examples" / example, project.directory, dirs_exist_ok=True)
    dev = project.dev(target)
    assert project.run(*command).count("is shipped") == 20
    dev.logged("thank you for your", times=20)


PATTERNS = ["ordered-webhooks", "batches", "events", "schedules", "live-output"]


@pytest.mark.parametrize("page", PATTERNS)
def test_a_pattern_in_python(project, page):
    module, script, test = blocks(f"docs/how-to/{page}.md", "python")
    file = module.split()[1]
    for name, text in {file: module, "main.py": script, "test_it.py": test}.items():
        project.write(name, text)
    assert "1 passed" in project.run("pytest", "test_it.py")
    project.dev(file)
    assert project.run("python3", "main.py").splitlines() == promised(script) != []
    project.run("mypy", file, "main.py", "test_it.py")


@pytest.mark.parametrize("page", PATTERNS)
def test_a_pattern_in_typescript(project, page):
    module, script, test = blocks(f"docs/how-to/{page}.md", "ts")
    file = module.split()[1]
    for name, text in {file: module, "main.mts": script, "test.mts": test}.items():
        project.write(name, text)
    project.run("tsx", "test.mts")
    project.dev(file)
    assert project.run("tsx", "main.mts").splitlines() == promised(script) != []
    types = ["--types", "node", "--typeRoots", REPOSITORY / "sdk/typescript/node_modules/@types"]
    project.run("tsc", "--noEmit", "--strict", "--module", "nodenext", *types, "main.mts", "test.mts")


def test_an_agent_in_python(project):
    project.write("helpdesk.py", blocks("docs/how-to/agents.md", "python")[0])
    project.write("main.py", "from helpdesk import answer\nprint(answer.enqueue('Hello').result())")
    project.dev("helpdesk:app")
    assert "success" in project.run("python3", "main.py")


def test_an_agent_in_typescript(project):
    yours = """
        import { MockLanguageModelV3, convertArrayToReadableStream } from "ai/test";
        const usage = { inputTokens: {}, outputTokens: {} };
        const parts = [
          { type: "text-start", id: "a" },
          { type: "text-delta", id: "a", delta: "Hello there" },
          { type: "text-end", id: "a" },
          { type: "finish", finishReason: { unified: "stop" }, usage },
        ];
        const doStream = async () => ({ stream: convertArrayToReadableStream(parts) });
        export const [provided, tools] = [new MockLanguageModelV3({ doStream }), {}];
    """
    project.write("yours.ts", yours)
    project.write("support.ts", blocks("docs/how-to/agents.md", "ts")[0])
    project.dev("support.ts")
    assert project.app.remote("answer", app_name="support").enqueue(question="Hello").result(60) == "Hello there"
