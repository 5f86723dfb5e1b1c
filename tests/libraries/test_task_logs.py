"""What handlers log is kept with their tasks."""

import asyncio
import json
import subprocess
import time
from contextlib import ExitStack

import pytest
from support import PATIENCE, REPOSITORY, Project, failure, until

from baton_tasks import Baton, Refused
from baton_tasks._tasks.context import first_call

TARGETS = pytest.mark.parametrize("target", ["chatty:app", "chatty.mjs"])


@pytest.fixture(scope="module", params=["chatty:app", "chatty.mjs"])
def shop(request, tmp_path_factory):
    with Project(tmp_path_factory.mktemp("logs")) as project:
        project.is_node = request.param.endswith("mjs")
        project.process = project.dev(request.param, "--processes", 1)
        yield project


def logged(handle):
    """Once it has finished."""
    handle.result(PATIENCE)
    return [(entry["level"], entry["message"]) for entry in handle.logs()]


def test_each_entry_is_kept_once_with_its_level_and_still_shown(shop):
    *entries, (level, broke), last = logged(shop.enqueue("levels"))
    debug = [("debug", "a detail")] if shop.is_node else []
    assert entries == [("info", "printed 1"), *debug, ("info", "an event"), ("warning", "two\nlines")]
    assert level == "error" and broke.startswith("it broke\n") and "the cause" in broke and "chatty." in broke
    assert last == ("info", "no end")
    shop.process.logged("the cause")
    assert shop.process.log.count("printed 1") == shop.process.log.count("it broke") == 1


def test_calls_at_once_each_keep_their_own(shop):
    tasks = ["crowd", "async_crowd"] * 8
    handles = [shop.enqueue(task, name=f"n{number}", count=len(tasks)) for number, task in enumerate(tasks)]
    for number, handle in enumerate(handles):
        expected = [f"n{number} {what}" for what in ("begins", "in a callback", "in a child")]
        assert [message for _, message in logged(handle)] == expected


def test_a_long_entry_keeps_its_ends_and_text_stays_text(shop):
    [(_, message)] = logged(shop.enqueue("say", text=f"first {'€' * 300_000} last"))
    assert message.startswith("first €") and message.endswith("€ last") and "bytes cut" in message
    assert len(message.encode()) < 8192
    text = '{"jsonrpc":"2.0","id":1,"result":0}\n<b>%s \u2028 \u202e'
    assert logged(shop.enqueue("say", text=text)) == [("info", text)]


def test_a_flood_holds_up_no_other_call_and_keeps_its_start_and_end(shop):
    flood = shop.enqueue("flood", gate="enough")
    until(flood.logs)
    # More than a pipe holds, so the call ends only if the executor goes on reading the worker's output.
    assert len(logged(shop.enqueue("say", text="y" * 200_000))) == 1
    shop.write("enough")
    messages = [message for _, message in logged(flood)]
    assert messages[0].startswith("0 xxx") and messages[-1] == "the end" and len(messages) < 5000


def test_the_librarys_own_messages_stay_out_and_each_attempt_is_named(shop):
    handle = shop.enqueue("own_messages", url=f"http://127.0.0.1:{shop.port()}")
    failure(handle)
    entries = [(entry["attempt"], entry["message"]) for entry in asyncio.run(handle.alogs())]
    assert entries == [(1, "try 0"), (2, "try 1")]
    shop.process.logged(f"of task {handle.id} {'threw' if shop.is_node else 'failed'}")


def test_the_last_words_of_a_process_are_kept(shop):
    handle = shop.enqueue("crash")
    assert failure(handle)["error"]["type"] == "worker_lost"
    assert {entry["message"] for entry in handle.logs()} == {"last words"}


def test_node_reads_them(shop):
    script = """
        import { Baton } from "baton-tasks";
        const handle = await new Baton("shop").remote("say").enqueue({ text: "hello" });
        await handle.result();
        for (const each of await handle.logs()) console.log(each.level, each.stage, each.attempt, each.message);
    """
    shop.write("main.mjs", script)
    assert shop.run("node", "main.mjs", NO_COLOR="1") == "info 0 1 hello\n"


def serve(project, target, method, asks=True, pause=0, **environment):
    """One call, with the test as the executor. Gives whether `ready` has `logs`, the entries, and the output."""
    node = ["node", REPOSITORY / "sdk/typescript/dist/worker/main.js"]
    command = [*(node if target.endswith("mjs") else ["python3", "-m", "baton_tasks"]), target]
    call = {**first_call(method, "a"), "params": {}, **({"logs": True} if asks else {})}
    options = {"cwd": project.directory, "env": project.environment | environment, "text": True}
    project.write("output")
    with (
        (project.directory / "output").open("a") as output,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=output, **options) as worker,
        ExitStack() as ending,
    ):
        ending.callback(worker.kill)
        print(json.dumps({"jsonrpc": "2.0", "id": 7, "method": "call", "params": call}), file=worker.stdin, flush=True)
        messages = (json.loads(line) for line in worker.stdout if line.strip())
        ready, entries = next(messages)["params"], []
        while (message := next(messages)).get("method") == "log":
            assert message["params"]["id"] == 7
            entries.append(message["params"]["message"])
            time.sleep(pause)
        assert "result" in message
        worker.stdin.close()
        assert worker.wait(PATIENCE) == 0
    return ready["logs"], entries, (project.directory / "output").read_text()


@TARGETS
def test_nothing_is_sent_to_an_executor_that_does_not_ask_or_when_logs_are_off(project, target):
    assert "printed 1" in serve(project, target, "levels")[1]
    has_logs, entries, output = serve(project, target, "levels", asks=False)
    assert (has_logs, entries) == (True, []) and "printed 1" in output
    assert serve(project, target, "levels", BATON_TASK_LOGS="false")[:2] == (False, [])


@pytest.mark.parametrize(
    ("set_up", "kept", "shown"),
    [
        ("", ["an event"], []),
        ("logging.basicConfig()", ["an event"], []),
        ("logging.basicConfig(level='WARNING')", [], []),
        ("logging.basicConfig(level='INFO')", ["an event"], ["an event"]),
        ("logging.basicConfig(); logger.setLevel('DEBUG')", ["a detail", "an event"], ["a detail", "an event"]),
    ],
)
def test_pythons_levels_are_the_applications_and_its_output_is_as_without_logs(project, set_up, kept, shown):
    _, entries, output = serve(project, "chatty:app", "levels", SET_UP=set_up)
    assert entries[1:-3] == kept and [text for text in ("a detail", "an event") if text in output] == shown
    assert output == serve(project, "chatty:app", "levels", SET_UP=set_up, BATON_TASK_LOGS="false")[2]


def test_filters_hold_and_an_installed_librarys_info_is_not_kept_unasked(project):
    (project.directory / "site-packages").mkdir()
    library = """
        import logging

        def work():
            logging.getLogger(__name__).info("GET /?token=hunter2")
            logging.getLogger(__name__).warning("it is slow")
    """
    project.write("site-packages/installed.py", library)
    set_up = """
sys.path.append("site-packages")
handler, alone = logging.StreamHandler(), logging.getLogger("alone")
handler.addFilter(lambda record: setattr(record, "msg", record.msg.replace("hunter2", "***")) or True)
alone.addHandler(handler)
alone.propagate = False
"""
    slow, password, unformatted, root = serve(project, "chatty:app", "awkward", SET_UP=set_up)[1]
    assert (slow, password, root) == ("it is slow", "the password is ***", "through the root")
    assert unformatted.startswith("%d (it cannot be formatted")


def test_a_signal_that_raises_in_the_middle_of_an_entry_breaks_no_line(project):
    # It reads slowly, so that the signals come while the pipe is full.
    assert set(serve(project, "chatty:app", "interrupted", pause=0.005)[1]) == {"é" * 4000}


def test_a_test_says_that_it_keeps_none():
    app = Baton("shop")
    with app.testing(), pytest.raises(Refused, match="a test keeps no logs"):
        app.remote("say").enqueue().logs()
