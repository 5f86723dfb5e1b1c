"""An order that is charged, approved and shipped. Leave `baton dev orders:app` running, and run `python orders.py`."""

from dataclasses import dataclass

from baton_tasks import AsyncContext, Baton

app = Baton("shop")


@dataclass
class Payment:
    id: str
    cents: int


async def charge_card(ctx: AsyncContext, cents: int) -> Payment:
    print(f"charging {cents} cents under the key {ctx.idempotency_key}")
    return Payment("pay-1", cents)


async def refund(payment: Payment) -> None:
    print(f"refunding {payment.id}")


@app.task(max_retries=5)
def pack(item: str) -> str:
    return f"a parcel of {item}"


@app.task(max_retries=5)
def ship(parcels: list[str]) -> str:
    return f"shipped {' and '.join(parcels)}"


@app.task(max_retries=3)
async def checkout(ctx: AsyncContext, items: list[str], cents: int) -> str:
    payment = await ctx.step("charge", charge_card, ctx, cents)
    try:
        approved = await ctx.receive("approval", timeout="3d", type=bool)
    except TimeoutError:
        approved = False
    if not approved:
        await ctx.step("refund", refund, payment)
        return "refunded"
    await ctx.sleep("cool-off", "1s")
    parcels = await ctx.gather("pack", [pack.prepare(item) for item in items], concurrency=10)
    return await ctx.call("ship", ship.prepare(parcels))


if __name__ == "__main__":
    order = checkout.using(id="order-7").enqueue(["tea", "cups"], 1990)
    order.send("approval", True, idempotency_key="approval-7")
    print(order.result(timeout=60))  # shipped a parcel of tea and a parcel of cups
