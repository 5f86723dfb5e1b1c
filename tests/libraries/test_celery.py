"""A Celery project's tasks and canvas, on one `baton dev`."""

import time
import uuid
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from unittest import mock

import pytest
from celery import VERSION, chain, chord, group
from celery.exceptions import (
    ChordError,
    ImproperlyConfigured,
    SoftTimeLimitExceeded,
    TaskRevokedError,
    TimeLimitExceeded,
    TimeoutError,
)
from celery_support import load
from kombu.exceptions import EncodeError, OperationalError
from support import PATIENCE, Project, is_running, until

pytestmark = pytest.mark.xdist_group("celery")


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    with Project(tmp_path_factory.mktemp("celery")) as project:
        project.shop = load(project)
        project.dev("shop_celery:app", BATON_CANCEL_GRACE="500ms")
        yield project


@pytest.fixture
def shop(project):
    project.shop.app.set_current()
    return project.shop


@pytest.fixture
def gate():
    return uuid.uuid4().hex


def error_of(result):
    error = result.get(PATIENCE, propagate=False)
    assert isinstance(error, BaseException)
    return type(error).__name__, error.args


def test_a_call_is_a_baton_task_under_celerys_id(project, shop):
    result = shop.add.apply_async((2,), {"y": 3}, priority=4, task_id="sum-1")
    assert (result.get(PATIENCE), result.state, result.date_done.tzinfo is not None) == (5, "SUCCESS", True)
    task = project.api("tasks/sum-1")
    [stage] = task["commands"]
    assert (stage["method"], stage["params"]["args"], stage["params"]["kwargs"]) == ("add", [2], {"y": 3})
    assert (task["result"], task["priority"], task["app_name"]) == ([5], 4, "celery")
    assert task["max_exec_timeout"] > 3e9 and task["retention"] == 86_400


def test_a_task_can_be_sent_by_name_and_from_outside_celery(project, shop):
    assert shop.app.send_task("add", (1, 2), compression="gzip", task_id=uuid.uuid4()).get(PATIENCE) == 3
    assert project.app.remote("add", app_name="celery").enqueue(args=[3, 4]).result(PATIENCE) == 7


@pytest.mark.parametrize(
    "value",
    [[datetime(2030, 1, 2), Decimal("1.10"), uuid.UUID(int=7), b"\xff"], {"celery": {}}, "[0]", None, 2**70, "é\0"],
)
def test_values_arrive_as_celerys_json_has_them(shop, value):
    assert shop.echo.delay(value).get(PATIENCE) == value


def test_an_exception_is_raised_again_in_the_caller(project, shop):
    result = shop.fail.delay()
    assert error_of(result) == ("OutOfStock", ("tea", 3))
    assert result.state == "FAILURE" and "raise OutOfStock" in result.traceback
    task = project.api(f"tasks/{result.id}")
    assert (task["status"], task["error"]["type"], task["attempt"]) == ("FAILED", "OutOfStock", 1)
    with pytest.raises(TypeError):
        shop.add.delay(1, "2").get(PATIENCE)


@pytest.mark.parametrize("kind", ["object", "nan", "surrogate"])
def test_a_result_that_is_not_json_fails_its_task(shop, kind):
    with pytest.raises(EncodeError):
        shop.odd.delay(kind).get(PATIENCE)


def test_an_ignored_result_is_not_kept(project, shop):
    good, bad = (task.apply_async(["secret"], ignore_result=True) for task in (shop.echo, shop.fail))
    ended = [project.api(f"tasks/{each.id}?wait={PATIENCE}") for each in (good, bad)]
    assert [task["status"] for task in ended] == ["FINISHED", "FAILED"] and "secret" not in str(ended[0]["result"])
    # Earlier versions store an error unless the task's own definition ignores results.
    assert good.state == "PENDING" and (bad.state == "PENDING" or VERSION < (5, 7))


def test_a_task_waits_in_baton_for_its_time(project, shop):
    eta = datetime.now(timezone.utc).replace(microsecond=0) + timedelta(days=40)
    result = shop.add.apply_async((1, 1), eta=eta)
    task = project.api(f"tasks/{result.id}")
    assert (task["status"], datetime.fromisoformat(task["next_run"].replace("Z", "+00:00"))) == ("IDLE", eta)
    with pytest.raises(TimeoutError):
        result.get(0.05)
    assert shop.add.apply_async((1, 1), countdown=0.1).get(PATIENCE) == 2


def test_a_task_that_expires_is_revoked(shop):
    assert error_of(shop.add.apply_async((1, 1), countdown=0.3, expires=0.1)) == ("TaskRevokedError", ("expired",))
    late = (shop.count_up.s(0, 1, countdown=0.3, expires=0.1) | shop.echo.s())()
    assert error_of(late) == error_of(late.parent) == ("TaskRevokedError", ("expired",)) and late.state == "REVOKED"


def test_update_state_shows_while_the_task_runs(project, shop, gate):
    result, seen = shop.gated.delay(gate, 7), []

    def on_message(meta):
        seen.append((meta["status"], meta["result"]))
        project.write(gate)

    assert result.get(PATIENCE, interval=0.02, on_message=on_message) == 7
    assert seen == [("PROGRESS", {"at": gate}), ("SUCCESS", 7)]
    parked = shop.leave_state.delay()
    project.api(f"tasks/{parked.id}?wait={PATIENCE}")
    assert (parked.state, parked.info) == ("PARKED", [1])


def test_forget_drops_a_result_but_never_a_task(project, shop):
    done, later = shop.add.delay(1, 1), shop.add.apply_async((1, 1), countdown=3600)
    done.get(PATIENCE)
    done.forget(), later.forget()
    assert done.state == "PENDING" and project.api(f"tasks/{done.id}") is None
    assert project.api(f"tasks/{later.id}")["status"] == "IDLE"


def test_an_id_can_be_used_again_once_its_task_has_ended(project, shop, gate):
    for count in (1, 2):
        shop.write.apply_async((), {"to": gate}, task_id=gate)
        project.api(f"tasks/{gate}?wait={PATIENCE}")
        assert len(project.notes(gate)) == count
    shop.add.apply_async((1, 1), task_id=gate, countdown=3600)
    with pytest.raises(OperationalError, match="`task_id`.* has not ended"):
        shop.add.apply_async((1, 1), task_id=gate)


def test_revoke_stops_a_task_that_has_not_begun_or_been_sent(project, shop, gate):
    waiting = shop.add.apply_async((1, 1), countdown=3600)
    waiting.revoke(wait=True)
    assert waiting.state == "REVOKED"

    result = chain(shop.gated.s(gate), shop.write.s(to=f"{gate}.ran"), shop.echo.s())()
    result.parent.revoke()
    project.write(gate)
    until(lambda: result.state == "REVOKED")
    assert not project.notes(f"{gate}.ran")


def test_revoke_lets_a_running_task_end_and_stops_its_retry(project, shop, gate):
    finishing, retrying = shop.gated.delay(gate, 7), shop.gated_retry.delay(gate)
    for each in (finishing, retrying):
        until(lambda id=each.id: project.api(f"tasks/{id}")["status"] == "EXECUTED")
        each.revoke()
    project.write(gate)
    assert finishing.get(PATIENCE) == 7
    assert error_of(retrying)[0] == "TaskRevokedError" and len(project.notes(f"{gate}.began")) == 2


def test_terminate_interrupts_a_running_task_and_ends_its_chain(project, shop, gate):
    result = chain(shop.gated.s(gate), shop.echo.s())()
    project.noted(f"{gate}.began")
    result.parent.revoke(terminate=True)
    project.noted(f"{gate}.ended")
    until(lambda: result.state == "REVOKED")
    with pytest.raises(TaskRevokedError):
        result.parent.get(PATIENCE)


def test_a_retry_has_new_arguments_and_stays_one_task(project, shop):
    result = shop.count_up.delay(0, 3)
    assert result.get(PATIENCE)[:2] == [3, 3]
    assert project.api(f"tasks/{result.id}")["attempt"] == 4
    assert error_of(shop.count_up.delay(0, 9)) == ("OutOfStock", (5,))
    assert shop.flaky.delay().get(PATIENCE) == 2


def test_a_retry_keeps_its_stamps_headers_and_priority(shop):
    signature = shop.look_within.s()
    signature.stamp(order=7)
    result = signature.apply_async(headers={"tenant": "a"}, priority=2)
    assert result.get(PATIENCE) == [{"order": 7}, {"tenant": "a"}, 2]


def test_a_task_that_waits_to_retry_holds_no_worker_and_can_be_revoked(project, shop):
    result = shop.count_up.delay(0, 1, countdown=3600)
    until(lambda: project.api(f"tasks/{result.id}")["status"] == "WAITING")
    assert (result.state, result.info.args) == ("RETRY", (0,))
    result.revoke()
    assert error_of(result)[0] == "TaskRevokedError"


@pytest.mark.parametrize(("how", "value"), [("task", 3), ("chain", 6), ("group", [2, 4])])
def test_a_replacement_takes_the_tasks_place(shop, how, value):
    assert shop.become.delay(how).get(PATIENCE) == value
    assert chord([shop.become.s(how), shop.echo.s(1)], shop.echo.s())().get(PATIENCE) == [value, 1]


def test_a_replacement_that_fails_is_the_tasks_failure(shop):
    assert error_of(shop.become.delay("failure")) == ("OutOfStock", ("tea", 3))


def test_chains_groups_and_chords_nest(shop):
    add, total = shop.add, shop.total
    assert group(add.s(n, n) for n in range(5))().get(PATIENCE) == [0, 2, 4, 6, 8]
    inner = chord((add.s(n, 1) | add.s(1) for n in range(3)), total.s())
    canvas = group(inner, add.s(1, 1)) | total.s() | group(add.s(1), add.s(2)) | shop.echo.s()
    assert canvas().get(PATIENCE) == [12, 13]
    assert chord([add.s(1, 1).set(ignore_result=True), shop.widen.s()], shop.echo.s())().get(PATIENCE) == [2, 1, 20]


def test_a_chord_is_woken_by_a_task_that_it_has_waited_to_see_sent(project, shop, gate):
    # It seems so old that it would not look again for ten minutes.
    with mock.patch("baton_tasks.celery._chord.time", time=lambda: time.time() - 86_400):
        result = chord([shop.gated.s(gate, 1) | shop.add.s(1)], shop.echo.s())()
    until(lambda: project.api(f"tasks/{result.parent.id}:chord")["status"] == "WAITING")
    project.write(gate)
    assert result.get(PATIENCE) == [2]


def test_a_header_that_is_a_generator_runs_as_it_is_made(project, shop, gate):
    def header():
        yield from (shop.write.s(n, to=gate) for n in range(5))
        project.noted(gate)
        yield shop.add.s(2, 2) | shop.add.s(1)

    assert chord(header(), shop.echo.s())().get(PATIENCE) == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("is_in_a_chain", [False, True])
def test_a_frozen_chord_can_be_sent_again(project, shop, gate, is_in_a_chain):
    canvas = chord([shop.write.s(1, to=gate), shop.become.si("chain")], shop.write.s(to=f"{gate}.body"))
    canvas = chain(shop.echo.s(), canvas) if is_in_a_chain else canvas
    result = canvas.freeze()
    for count in (1, 2):
        canvas.delay()
        assert len(project.noted(f"{gate}.body", count)) == len(project.notes(gate)) == count
        for id in (result.id, f"{result.parent.id}:chord"):
            project.api(f"tasks/{id}?wait={PATIENCE}")


def test_a_group_gives_each_outcome_as_it_comes(shop):
    seen = []
    assert group(shop.add.s(1, 1), shop.add.s(2, 2))().get(PATIENCE, on_message=seen.append) == [2, 4]
    assert sorted(meta["result"] for meta in seen) == [2, 4]
    with pytest.raises(Exception, match="tea"):
        group(shop.add.s(1, 1).set(countdown=3600), shop.fail.s())().get(PATIENCE, interval=0.02)


def test_ping_is_answered_for_each_executor(project, shop):
    [executor] = project.api("executors")["executors"]
    assert shop.app.control.inspect().ping() == {executor["id"]: {"ok": "pong"}}
    assert shop.app.control.ping(["celery@elsewhere"]) == []


def test_a_state_for_an_id_that_is_not_sent_does_not_undo_its_revoke(project, shop, gate):
    result = shop.app.AsyncResult(gate)
    shop.add.update_state(gate, "PROGRESS", 1)
    result.revoke()
    shop.add.update_state(gate, "PROGRESS", 2)
    assert (result.state, result.info) == ("PROGRESS", 1)
    shop.add.apply_async((1, 1), task_id=gate)
    assert result.state == "REVOKED"


@pytest.mark.skipif(VERSION < (5, 7), reason="batches came with Celery 5.7")
def test_tasks_can_be_sent_in_a_batch(shop):
    with shop.app.producer_or_acquire() as producer, producer.batch(500):
        results = [shop.add.apply_async((n, 0), producer=producer) for n in range(20)]
        assert results[0].backend.get_state(results[0].id) == "PENDING" and not results[0].exists()
    assert [each.get(PATIENCE) for each in results] == list(range(20))


def test_a_group_can_be_saved(shop):
    result = group(shop.add.s(1, 1), shop.add.s(2, 2))()
    result.save()
    assert shop.app.GroupResult.restore(result.id).get(PATIENCE) == [2, 4]
    result.delete()
    assert shop.app.GroupResult.restore(result.id) is None


def test_callbacks_follow_a_result_and_errbacks_see_the_failure(project, shop, gate):
    shop.add.apply_async((1, 2), link=shop.write.s(to=gate))
    assert project.noted(gate) == ["(3,)"]
    result = chain(shop.fail.s().set(link_error=[shop.on_error.s(), shop.on_error_by_id.s()]), shop.echo.s())()
    assert error_of(result)[0] == "OutOfStock" and result.parent.state == "FAILURE"
    assert project.noted(f"error-{result.parent.id}") == ["OutOfStock('tea', 3)"]
    assert project.noted(f"error-by-id-{result.parent.id}") == ["FAILURE"]


@pytest.mark.parametrize("fault", ["task", "chain", "chain to a group", "revoked"])
def test_a_chord_fails_if_its_header_does(project, shop, gate, fault):
    echo, fail = shop.echo, shop.fail
    member = {
        "task": fail.s(),
        "chain": fail.s() | echo.s(),
        "chain to a group": fail.s() | group(echo.s(), echo.s()),
        "revoked": (echo.s().set(countdown=3600, task_id=gate) | echo.s()),
    }[fault]
    result = chord([echo.s(1), member], shop.write.s(to=gate).on_error(shop.on_error.s()))()
    if fault == "revoked":
        shop.app.control.revoke(gate)
    with pytest.raises(ChordError, match="TaskRevokedError" if fault == "revoked" else "OutOfStock"):
        shop.app.AsyncResult(result.id).get(PATIENCE)
    assert len(project.noted(f"error-{result.id}")) == 1 and not project.notes(gate)


def test_an_async_task_is_awaited_with_its_own_request(shop):
    results = [shop.awaits.delay() for _ in range(5)]
    assert [each.get(PATIENCE) for each in results] == [each.id for each in results]
    with pytest.raises(SoftTimeLimitExceeded):
        shop.awaits.apply_async([3600], soft_time_limit=0.2).get(PATIENCE)


def test_a_soft_limit_ends_a_call_that_blocks(shop):
    assert shop.blocks.apply_async(soft_time_limit=1).get(PATIENCE) == "soft"


def test_a_hard_limit_fails_the_task_once_and_replaces_its_process(project, shop):
    result = shop.blocks.apply_async(time_limit=1, link_error=shop.on_error.s())
    with pytest.raises(TimeLimitExceeded):
        result.get(PATIENCE)
    assert project.notes(f"error-{result.id}") == ["TimeLimitExceeded(1)"]
    until(lambda: not is_running(project.notes("blocked")[-1]))
    assert project.api(f"tasks/{result.id}")["attempt"] == 1 and shop.add.delay(1, 1).get(PATIENCE) == 2


def test_a_task_survives_its_process(shop):
    assert shop.crash.delay(1).get(PATIENCE) == "survived"


def test_what_baton_cannot_do_is_refused_by_name(shop):
    with pytest.raises(ImproperlyConfigured, match="pickle"):
        shop.add.apply_async((1, 1), serializer="pickle")
    with pytest.raises(EncodeError, match="NaN"):
        shop.echo.delay(float("nan"))
    with pytest.raises(EncodeError, match="surrogate"):
        shop.echo.delay("\udc80")
    with pytest.raises(OperationalError, match="4 MiB"):
        shop.echo.delay("x" * (5 << 20))
    control = shop.app.control
    for name, command in {
        "`shutdown`": control.shutdown,
        "`active`": control.inspect().active,
        "`purge`": control.purge,
    }.items():
        with pytest.raises(NotImplementedError, match=name):
            command()
    waiting = shop.add.apply_async((1, 1), countdown=3600)
    with pytest.raises(NotImplementedError, match="update_state"):
        shop.add.update_state(waiting.id, "PROGRESS")
