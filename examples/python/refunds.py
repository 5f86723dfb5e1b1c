"""A refund that races an approval, a withdrawal and a deadline.

Leave `baton dev refunds:app` running, and run `python refunds.py`.
"""

from dataclasses import dataclass

from baton_tasks import AsyncContext, Baton, Cancelled, Message, Timer

app = Baton("shop")


@dataclass
class Approval:
    by: str


approval = Message("approval", Approval)
withdrawal = Message("withdraw")


async def ask_bank(order: int) -> int:
    print(f"setting 1990 cents aside for order {order}")
    return 1990


async def pay(ctx: AsyncContext, cents: int) -> None:
    print(f"paying {cents} cents under the key {ctx.idempotency_key}")


async def release(order: int) -> None:
    print(f"releasing what was set aside for order {order}")


@app.task(cleanup="1m")
async def refund(ctx: AsyncContext, order: int) -> str:
    cents = await ctx.using(max_retries=5, retry_delay="2s", timeout="30s").step("quote", ask_bank, order)
    try:
        won = await ctx.first("gate", approved=approval, withdrawn=withdrawal, late=Timer("3d"))
    except Cancelled:
        await ctx.step("release", release, order)
        raise
    if won.name != "approved":
        await ctx.step("release", release, order)
        return won.name
    await ctx.step("pay", pay, ctx, cents)
    return f"{cents} cents, approved by {won.value.by}"


if __name__ == "__main__":
    approved, withdrawn = refund.enqueue(7), refund.enqueue(8)
    approved.send(approval, Approval(by="ada"))
    withdrawn.send(withdrawal)
    print(approved.result(timeout=60))  # 1990 cents, approved by ada
    print(withdrawn.result(timeout=60))  # withdrawn
