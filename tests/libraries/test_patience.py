"""Clients beside a manager that is frozen, or behind a load balancer that forgets connections."""

import asyncio
import contextlib
import signal
import socket
import threading
import time

import pytest
from support import PATIENCE, until

from baton_tasks import Baton, Board


class Forgetful:
    """It passes connections on. Once it has forgotten one, it drops what comes on that in silence."""

    def __init__(self, project):
        self._server = project.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._target, self._project = ("127.0.0.1", int(project.url.rpartition(":")[2])), project
        self.url, self._known = f"http://127.0.0.1:{self._server.getsockname()[1]}", set()
        threading.Thread(target=self._accept, daemon=True).start()

    def forget(self):
        self._known.clear()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._project.enter_context(self._server.accept()[0])
                far = self._project.enter_context(socket.create_connection(self._target))
                self._known.add(near)
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=self._copy, args=[near, *pair], daemon=True).start()

    def _copy(self, near, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if near in self._known:
                    sink.sendall(data)


def test_python_goes_on_when_its_connection_has_been_forgotten(project):
    project.dev("handlers:app")
    proxy = Forgetful(project)
    # With no patience, only a new connection within the same try can help.
    same = Baton("shop", url=proxy.url, retry_for=0).remote("same")
    handles = []
    for value in range(2):
        handles.append(same.enqueue(value=value))
        proxy.forget()
        time.sleep(0.3)
    assert [each.result(PATIENCE) for each in handles] == [0, 1]
    assert len(project.api("tasks")["tasks"]) == 2


def test_node_goes_on_when_its_connection_has_been_forgotten(project):
    project.dev("handlers:app")
    proxy = Forgetful(project)
    project.write(
        "client.mjs",
        """
        import { existsSync } from "node:fs";
        import { setTimeout as sleep } from "node:timers/promises";
        import { Baton } from "baton-tasks";

        const same = new Baton("shop", { retryFor: 0 }).remote("same");
        await same.enqueue({ value: 1 });
        console.log("idle");
        do await sleep(300); while (!existsSync("forgotten"));
        console.log("result", await (await same.enqueue({ value: 2 })).result());
        """,
    )
    client = project.start("node", "client.mjs", BATON_URL=proxy.url)
    client.logged("idle")
    proxy.forget()
    project.write("forgotten")
    client.logged("result 2")


def test_a_timeout_is_a_deadline_when_the_manager_is_frozen(project):
    dev = project.dev()
    handle = project.enqueue("later", {"delay": "1h"})
    project.write(
        "client.mjs",
        f"""
        import {{ Baton }} from "baton-tasks";
        const handle = new Baton("shop").remote("later").handle("{handle.id}");
        await handle.result({{ timeout: 1 }}).catch((error) => console.log(error.name));
        """,
    )
    dev.send_signal(signal.SIGSTOP)
    with pytest.raises(TimeoutError):
        handle.result(1)
    with pytest.raises(TimeoutError):
        asyncio.run(handle.aresult(1))
    assert project.run("node", "client.mjs").split()[-1] == "TimeoutError"


def test_a_wait_with_a_timeout_does_not_queue_behind_thousands(project):
    project.dev("handlers:app")
    later, done = project.enqueue("same", {"delay": "1h"}, value=1), project.enqueue("same", value=2)
    done.result(PATIENCE)

    async def beside_others():
        # Their turns alone would take longer than this test may.
        others = [asyncio.create_task(later.aresult()) for _ in range(30_000)]
        await asyncio.sleep(0.1)
        try:
            return await asyncio.wait_for(done.aresult(1), PATIENCE / 2)
        finally:
            for each in others:
                each.cancel()

    assert asyncio.run(beside_others()) == 2


def test_a_claim_lapses_when_its_owner_vanishes_with_the_connection_open(project):
    project.dev()
    board = Board("scans", url=project.url)
    id = board.post("ocr")["id"]
    project.write(
        "owner.py",
        f"""
        import time
        from baton_tasks import Board

        claim = Board("scans").claim("{id}", "ann", expiry=3)
        print("claimed", flush=True)
        time.sleep(600)
        """,
    )
    owner = project.start("python3", "owner.py")
    owner.logged("claimed")
    assert board.get(id)["owner"] == "ann"
    owner.send_signal(signal.SIGSTOP)
    until(lambda: board.jobs(unclaimed=True))
