"""Tests of orders.py, which need no server. Run them with `pytest`."""

from orders import app, checkout


def test_an_approved_order_is_shipped() -> None:
    with app.testing() as test:
        order = checkout.enqueue(["tea"], 500)
        test.run()
        assert order.get()["status"] == "WAITING"
        order.send("approval", True)
        assert order.result() == "shipped a parcel of tea"


def test_an_order_that_nobody_approves_is_refunded() -> None:
    with app.testing() as test:
        order = checkout.enqueue(["tea"], 500)
        test.advance("3d")
        assert order.result() == "refunded"
        assert [step["name"] for step in order.steps()] == ["charge", "approval", "refund"]
