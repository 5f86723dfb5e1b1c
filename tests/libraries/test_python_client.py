"""Enqueueing, against a real manager."""

import asyncio
import json
import multiprocessing
import socket
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support import PATIENCE, until

from baton_tasks import Baton, Refused, Unreachable


class Relay(BaseHTTPRequestHandler):
    """Passes submissions on to the manager, and loses the first `server.losses` replies."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.requests.append((self.client_address, len(json.loads(body))))
        self.server.gate.wait(PATIENCE)
        try:
            reply = urllib.request.urlopen(self.server.manager + self.path, body)
        except urllib.error.HTTPError as refusal:
            reply = refusal
        with reply:
            text = reply.read()
        if len(self.server.requests) <= self.server.losses:
            self.close_connection = True
            return
        # In chunks, as a proxy may.
        chunks = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in (text[:5], text[5:], b""))
        self.wfile.write(b"HTTP/1.1 %d X\r\nTransfer-Encoding: Chunked\r\n\r\n%s" % (reply.status, chunks))


@pytest.fixture
def relay(project):
    project.dev()
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.manager, server.requests, server.losses, server.gate = project.url, [], 0, threading.Event()
        server.echo = Baton("shop", url=f"http://127.0.0.1:{server.server_port}").remote("echo")
        server.block_on_close = False
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def count(project):
    return sum(project.api("stats")["tasks"].values())


def test_a_connection_is_kept_and_a_lost_reply_doubles_nothing(project, relay):
    relay.losses = 2
    relay.gate.set()
    for number in range(5):
        relay.echo.enqueue(number)
    assert count(project) == 5 and len(relay.requests) == 7
    assert len({address for address, _ in relay.requests[2:]}) == 1


def test_a_lost_reply_to_a_debounced_call_still_gives_the_waiting_task(project, relay):
    relay.gate.set()
    debounced = relay.echo.using(debounce={"key": "a", "period": "1h"})
    relay.losses = 1
    first = debounced.enqueue(1)
    relay.losses = 3
    assert debounced.enqueue(2).id == first.id
    assert project.api(f"tasks/{first.id}")["commands"][0]["params"] == 2
    assert count(project) == 1 and len(relay.requests) == 4


def test_calls_at_the_same_moment_share_a_request_but_not_a_refusal(project, relay):
    async def enqueue(tasks):
        relay.gate.clear()
        relay.requests.clear()
        first = asyncio.create_task(relay.echo.aenqueue(0))
        await asyncio.to_thread(until, lambda: relay.requests)
        rest = asyncio.gather(*(task.aenqueue(1) for task in tasks), return_exceptions=True)
        await asyncio.sleep(0)
        relay.gate.set()
        return [await first, *await rest]

    asyncio.run(enqueue([relay.echo] * 50))
    assert [size for _, size in relay.requests] == [1, 50]
    *stored, refused = asyncio.run(enqueue([relay.echo, relay.echo, relay.echo.using(delay="soon")]))
    assert isinstance(refused, Refused) and "`soon` is not a duration" in str(refused)
    assert len({handle.id for handle in stored}) == 3 and count(project) == 54


def test_threads_loops_and_forks_share_an_application(project):
    project.dev()
    echo = project.app.remote("echo")

    async def in_a_loop(numbers):
        handles = await asyncio.gather(*map(echo.aenqueue, numbers))
        return await asyncio.gather(*(handle.aresult(PATIENCE) for handle in handles))

    def work(first):
        numbers = list(range(first, first + 50))
        assert [echo.enqueue(number).result(PATIENCE) for number in numbers[:10]] == numbers[:10]
        assert asyncio.run(in_a_loop(numbers[10:])) == numbers[10:]

    work(0)
    children = [multiprocessing.get_context("fork").Process(target=work, args=[100 * n]) for n in range(1, 4)]
    for child in children:
        child.start()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(400, 800, 100)))
    for child in children:
        child.join()
    assert [child.exitcode for child in children] == [0] * 3 and count(project) == 400


def test_enqueue_and_result_outlast_a_restart_of_the_manager(project):
    dev, echo = project.dev(), project.app.remote("echo")
    earlier = echo.using(delay=2).enqueue(1)
    dev.kill()
    dev.wait()
    with ThreadPoolExecutor() as threads:
        waiting, later = threads.submit(earlier.result), threads.submit(echo.enqueue, 2)
        project.dev()
        assert (waiting.result(), later.result().result(PATIENCE)) == (1, 2)


def test_ids_keys_timeouts_and_long_lists(project):
    project.dev()
    later = project.app.remote("echo").using(delay="1h")
    handle = later.using(id="a/b c?é", unique_key="key").enqueue(1)
    assert later.using(id="a/b c?é", unique_key="key").enqueue(1).id == later.using(unique_key="key").enqueue(2).id
    with pytest.raises(Refused, match="a different task"):
        later.using(id=handle.id).enqueue(3)
    # Even beside a task with a generated id, all the fields of one with a given id are compared.
    with pytest.raises(Refused, match="a different task"):
        project.app.enqueue_all([later.prepare(0), later.using(id=handle.id, priority=1).prepare(1)])
    with pytest.raises(TimeoutError, match="still IDLE"):
        handle.result(timeout=0.05)
    assert later.handle(handle.id).cancel()
    assert len({each.id for each in project.app.enqueue_all(map(later.prepare, range(10_001)))}) == 10_001


def test_a_manager_that_stays_away_is_unreachable(caplog):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        app, began = (
            Baton("shop", url=f"http://me:secret@127.0.0.1:{held.getsockname()[1]}", retry_for=0.2),
            time.time(),
        )
        with pytest.raises(Unreachable) as caught:
            app.remote("echo").enqueue()
    assert time.time() - began >= 0.2 and "is `baton dev` or a manager running?" in caplog.text
    assert "secret" not in str(caught.value) + caplog.text
