//! Batches, events and a failure handler, as a user would write them in Rust.

use std::time::Duration;

use baton_executor::{Batch, Context, Executor, FailedTask, Failure, Json, NewEvent};

pub fn add_to(executor: Executor) -> Executor {
    executor
        .batch("halve", Batch::new(3, Duration::from_secs(3_600)), halve)
        .method("relay", relay)
        .subscribe("ping", "relay")
        .method("listen", async |key: String, ctx: Context| ctx.receive_event::<u32>("pong", Some(&key), None).await)
        .method("alert", async |failed: FailedTask, _| Ok::<_, Failure>((failed.id, failed.error.kind)))
        .on_failure("alert")
}

async fn halve(numbers: Vec<u32>, ctx: Context) -> Result<Vec<Result<(u32, String), Failure>>, Failure> {
    let half = |(number, item): (u32, baton_executor::Item)| match number % 2 {
        0 => Ok((number / 2, item.task_id.to_string())),
        _ => Err(Failure::new("odd", format!("{number} is odd"))),
    };
    Ok(numbers.into_iter().zip(ctx.items()).map(half).collect())
}

async fn relay(number: u32, ctx: Context) -> Result<(), Failure> {
    let pong = NewEvent::new("pong".parse()?, Json::of(&(number + 1))).with_key("k".parse()?);
    ctx.publish("answer", &pong).await
}
