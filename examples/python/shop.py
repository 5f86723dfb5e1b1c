"""A small shop. From this directory, leave `baton dev shop:app` running, and then run `python shop.py`."""

import asyncio
import random
from decimal import Decimal
from uuid import UUID, uuid4

from pydantic import BaseModel

from baton_tasks import Baton, Context, Permanent

app = Baton("shop")


class Order(BaseModel):
    id: UUID
    email: str
    total: Decimal


@app.task(max_retries=5, retry_delay=0.1, retry_on=(ConnectionError,))
async def checkout(ctx: Context, order: Order) -> str:
    if order.total <= 0:
        raise Permanent("there is nothing to charge")
    # A real shop would call its payment provider here, and give it ctx.idempotency_key.
    await asyncio.sleep(0.1)
    if random.random() < 0.3 and not ctx.last_try:
        raise ConnectionError("the payment provider is busy")
    await send_receipt.using(id=f"receipt-{order.id}").aenqueue(order)
    return f"order {order.id} is shipped"


@app.task(max_retries=3)
def send_receipt(order: Order) -> None:
    print(f"to {order.email}: thank you for your {order.total}")


@app.task(cron="0 3 * * *", timezone="Europe/Berlin")
def close_the_books() -> None:
    print("the books are closed")


if __name__ == "__main__":
    orders = [Order(id=uuid4(), email=f"customer{n}@example.com", total=Decimal("19.90")) for n in range(20)]
    for handle in app.enqueue_all(checkout.prepare(order) for order in orders):
        print(handle.result(timeout=60))
