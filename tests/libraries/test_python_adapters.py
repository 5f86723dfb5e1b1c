"""What the Python library offers to an adapter."""

import pytest
from support import failure

from baton_tasks import Baton, Context, Permanent, Refused


def test_an_adapters_worker_lends_its_main_thread_and_abandons_a_stuck_call(project):
    project.write(
        "other.py",
        """
        import asyncio, os, threading
        from baton_tasks import Baton, Context, Permanent, as_baton, prefer_main_thread

        class Other:
            pass

        app, served = Other(), Baton("shop")
        as_baton.register(Other, lambda _: served)

        def where():
            return threading.current_thread().name

        @served.task
        def threads():
            return prefer_main_thread(lambda: [where(), prefer_main_thread(where)])

        @served.task
        async def process():
            await asyncio.sleep(0.01)
            return os.getpid()

        @served.task
        def stuck(ctx: Context):
            threading.Timer(0, ctx.abandon, [Permanent("too slow", type="slow")]).start()
            threading.Event().wait()
        """,
    )
    project.dev("other:app")
    first = project.result("process")
    assert project.result("threads") == ["MainThread"] * 2 and project.result("process") == first
    assert failure(project.enqueue("stuck"))["error"]["type"] == "slow"
    assert project.result("process") != first

    later = project.enqueue("process", {"delay": "1h"})
    assert later.get(wait=0.05)["status"] == "IDLE"
    later.delete(), later.delete()
    with pytest.raises(Refused, match="no task"):
        later.get()


def test_a_test_sees_an_abandoned_call_fail_and_a_deleted_task_go():
    app = Baton("shop")

    @app.task
    def gives_up(ctx: Context) -> int:
        ctx.abandon(Permanent("too slow", type="slow"))
        return 1

    with app.testing() as test:
        kept, deleted = gives_up.enqueue(), gives_up.enqueue()
        deleted.delete()
        assert [task.id for task in test.enqueued] == [kept.id]
        assert failure(kept)["error"]["type"] == "slow"
