"""Streams, state, tokens for one task and the agents' adapters, on real workers in both languages."""

import asyncio
import json
import os
import re
import signal
import urllib.error
import urllib.request

import pytest
from support import PATIENCE, failure, until

from baton_tasks import Baton, Refused

TALK = ["before", "a", "b1", "b2\n\ndata: <b>", "after"]


@pytest.fixture(params=["live:app", "live.mjs"])
def live(request, project):
    project.manager()
    project.worker(request.param)
    return project


def shown(entries):
    """What a reader is left with."""
    kept = []
    for entry in entries:
        if entry.kind == "data":
            kept.append(entry)
        elif entry.kind == "reset":
            kept = [earlier for earlier in kept if entry.source not in (None, earlier.source)]
    return [entry.value for entry in kept]


def up_to(reader, value):
    entries = []
    for entry in reader:
        entries.append(entry)
        if entry.value == value:
            return entries
    raise AssertionError(entries)


def kill_the_handler(project, note):
    os.kill(int(project.noted(note)[0]), signal.SIGKILL)


@pytest.mark.parametrize("how", ["works", "fails"])
def test_readers_early_and_late_end_with_one_copy(live, how):
    handle = live.enqueue("talk", how=how)
    early, late = list(handle.stream()), list(handle.stream())
    assert shown(early) == shown(late) == TALK
    assert (early[-1].kind, early[-1].value["status"]) == ("end", "FINISHED")
    assert handle.state() == {"at": 2}
    middle = next(entry for entry in late if entry.value == "a")
    assert middle.source == "first"
    assert shown(handle.stream(after=middle.id)) == TALK[2:]

    async def read():
        return [entry async for entry in handle.astream()]

    assert asyncio.run(read()) == late
    assert "after" in live.run("baton", "stream", handle.id)
    assert json.loads(live.run("baton", "state", handle.id)) == {"at": 2}

    for place in (["--from-step", "second"], ["--from-stage", 0]):
        live.run("baton", "retry", handle.id, *place)
        assert shown(handle.stream()) == shown([*late, *handle.stream(after=late[-1].id)]) == TALK


def test_a_killed_step_is_reset_for_a_reader_at_a_standby(live):
    url = f"http://127.0.0.1:{live.port()}"
    live.start("baton-manager", BATON_HTTP_LISTEN=url.removeprefix("http://"))
    handle = live.enqueue("talk", how="holds")
    reader = Baton("shop", url=url).remote("talk").handle(handle.id).stream()
    entries = up_to(reader, "b1")
    assert handle.state() == {"at": 1}
    kill_the_handler(live, "second")
    entries += reader
    assert shown(entries) == TALK
    assert "reset" in [entry.kind for entry in entries]


def test_what_was_recorded_survives_a_wiped_redis(live):
    handle = live.enqueue("talk", how="waits")
    reader = handle.stream()
    entries = up_to(reader, TALK[3])
    until(lambda: handle.get()["status"] == "WAITING")
    live.run("redis-cli", "-u", live.environment["BATON_REDIS_URL"], "flushall")
    handle.send("go")
    assert shown([*entries, *reader]) == shown(handle.stream()) == TALK


def test_new_rounds_limits_and_unknown_ids(live):
    handle = live.enqueue("rounds", n=0)
    entries = list(handle.stream())
    assert (shown(entries), handle.state()) == ([0, 1, 2], "kept")
    ids = [entry.id for entry in entries if entry.kind == "data"]
    assert ids == sorted(set(ids))
    again = list(handle.stream(after=10**12))
    assert (again[0].kind, again[0].source, shown(again)) == ("reset", None, [0, 1, 2])
    for size, count in [(2_000_000, 1), (1_000_000, 20)]:
        flood = live.enqueue("flood", size=size, count=count)
        assert failure(flood)["error"]["type"] == "output_too_large"
        assert list(flood.stream())[-1].value["status"] == "FAILED"
    assert live.enqueue("flood", size=1, count=0).state() is None
    with pytest.raises(Refused):
        list(live.app.remote("talk").handle("missing").stream())


def test_an_agent_that_is_killed_in_its_answer_repeats_only_that_call(live):
    handle = live.enqueue("ask", {"max_retries": 1, "retry_delay": 0.01})
    reader = handle.stream()
    entries = up_to(reader, "It is ")
    kill_the_handler(live, "answer")
    assert "".join(shown([*entries, *reader])) == handle.result(PATIENCE) == "It is sunny"
    assert (len(live.notes("model")), len(live.notes("tool"))) == (3, 1)


def request(project, method, path, token, **headers):
    headers = {"Authorization": f"Bearer {token}", **headers}
    data = None if method == "GET" else b"{}"
    try:
        reply = urllib.request.urlopen(urllib.request.Request(project.url + path, data, headers, method=method))
    except urllib.error.HTTPError as error:
        reply = error
    with reply:
        return reply.status, reply.headers, reply.read().decode()


def test_a_tasks_token_opens_its_own_routes_and_no_other(project):
    main, page = "a-token-that-is-long-enough", "https://shop.example"
    project.dev("live.mjs", BATON_TOKEN=main, BATON_CORS_ORIGINS=page)
    flood = Baton("shop", url=project.url, token=main).remote("flood")
    own, other = flood.enqueue(size=1, count=2, secret="swordfish"), flood.enqueue(size=1, count=1)
    own.result(PATIENCE)
    paths = json.loads(request(project, "GET", "/openapi.json", main)[2])["paths"]
    routes = [(method.upper(), path) for path, methods in paths.items() for method in methods]
    assert len(routes) > 40

    def opened(token, id):
        replies = {route: request(project, route[0], re.sub("{.*?}", id, route[1]), token) for route in routes}
        assert "swordfish" not in str([reply[2] for reply in replies.values()])
        return {route for route, reply in replies.items() if reply[0] not in (401, 403)}

    public, task = opened("wrong", own.id), "/v1/tasks/{id}"
    assert opened(own.token(), own.id) - public == {("GET", task + rest) for rest in ["", "/stream", "/state"]}
    assert opened(own.token(scopes=["message"]), own.id) - public == {("POST", f"{task}/message")}
    assert opened(own.token(scopes=["read", "message"]), other.id) == public
    assert "swordfish" not in request(project, "GET", f"/tasks/{own.id}", own.token())[2]
    assert "Stream" in request(project, "GET", f"/tasks/{own.id}", main)[2]

    def allowed(rest, origin):
        return request(project, "GET", f"/v1/tasks/{own.id}{rest}", main, Origin=origin)[1][
            "access-control-allow-origin"
        ]

    assert [allowed("/state", page), allowed("/logs", page), allowed("/state", page + "s")] == [page, None, None]
    address = json.dumps({"url": project.url, "id": own.id, "token": own.token()})
    script = (
        f"for await (const now of new LiveTask({address}).follow()) if (now.status) console.log(now.values.join());"
    )
    project.write("page.mjs", 'import { LiveTask } from "baton-tasks/browser";\n' + script)
    assert project.run("node", "page.mjs").strip() == "x,x"


def test_the_adapter_passes_pydantic_ais_own_suite(project):
    project.dev("conformance:app", "--processes", 1)
    assert project.enqueue("suite").result(4 * PATIENCE) == ["passed"] * 14


def test_a_reader_is_told_that_older_rounds_were_dropped(project):
    project.dev("live:app")
    handle = project.enqueue("large_rounds", n=0)
    handle.result(PATIENCE)
    first, *rest = handle.stream()
    assert first.kind == "reset" and "dropped" in first.value
    assert [value[0] for value in shown(rest)] == ["1"] * 160 + ["2"]


def test_a_durable_tool_that_waits_fails_its_task_though_the_sdk_catches_the_error(project):
    project.dev("live.mjs")
    assert failure(project.enqueue("asks_a_person"))["error"]["type"] == "invalid_step"
