"""Tests of refunds.py, which need no server. Run them with `pytest`."""

from refunds import Approval, app, approval, refund, withdrawal


def test_the_first_answer_decides() -> None:
    with app.testing():
        handle = refund.enqueue(7)
        handle.send(withdrawal)
        handle.send(approval, Approval(by="ada"))
        assert handle.result() == "withdrawn"


def test_a_refund_lapses_after_three_days() -> None:
    with app.testing(clock="manual") as test:
        handle = refund.enqueue(7)
        test.advance("2d 23h")
        assert handle.get()["status"] == "WAITING"
        test.advance("1h")
        assert handle.result() == "late"


def test_a_cancelled_refund_releases_the_money() -> None:
    with app.testing() as test:
        handle = refund.enqueue(7)
        test.run()
        handle.cancel()
        test.run()
        assert [step["name"] for step in handle.steps()] == ["quote", "(cancelled)", "release"]
