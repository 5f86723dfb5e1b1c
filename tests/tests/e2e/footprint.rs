//! What is left in Redis after a great deal of work.

use baton_tests::prelude::*;

const ROUNDS: u64 = 20;
const TASKS_IN_A_ROUND: u64 = 5_000;
/// Bytes: room for the nodes that a stream keeps of entries that were deleted.
const SLACK: u64 = 32 * 1024;

/// Waits until no executor, inbox or entry is left, and gives the bytes that the keys take.
async fn at_rest(redis: &RedisServer, manager: &Api) -> u64 {
    eventually("Redis holds two empty streams, and no executor's consumer", async || {
        let mut keys: Vec<String> = redis.query(&["KEYS", "*"]);
        keys.sort();
        let entries: u64 = keys.iter().map(|key| redis.query::<u64>(&["XLEN", key])).sum();
        let consumers: Vec<redis::Value> = redis.query(&["XINFO", "CONSUMERS", "dev.app.executor", APP]);
        let pending: Vec<redis::Value> = redis.query(&["XPENDING", MANAGER_STREAM, MANAGER, "-", "+", "10"]);
        let left = (entries, consumers.len(), pending.len(), manager.executors().await.len());
        if keys != ["dev.app.executor", MANAGER_STREAM] || left != (0, 0, 0, 0) {
            return Err(format!("{keys:?}; entries, consumers, pending, executors: {left:?}"));
        }
        Ok(keys.iter().map(|key| redis.query::<u64>(&["MEMORY", "USAGE", key, "SAMPLES", "0"])).sum())
    })
    .await
}

#[tokio::test]
async fn redis_is_as_it_was_after_100000_tasks_and_100_executor_restarts() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let executor = || world.executor(APP).binary("baton-executor").setting("concurrency", 32);
    let work = task([echo(1)]).with(json!({"max_restarts": 100}));
    let mut first = executor().spawn();
    manager.run(work.clone()).await;
    first.stop().await;
    let before = at_rest(&world.redis, &manager).await;

    for round in 1..=ROUNDS {
        let mut executors = [(); 5].map(|()| executor().spawn());
        manager.submit_all(vec![work.clone(); TASKS_IN_A_ROUND as usize]).await;
        for executor in &mut executors {
            executor.joined(&manager).await;
        }
        let is_nearly_done = async || manager.count("FINISHED").await > round * TASKS_IN_A_ROUND - 1_000;
        eventually("most of the round is done", is_nearly_done).await;
        for (index, executor) in executors.iter_mut().enumerate() {
            executor.signal(if index < 2 { Signal::KILL } else { Signal::TERM });
        }
        for executor in &mut executors {
            executor.exited().await;
        }
    }
    let mut last = executor().spawn();
    manager.counts("FINISHED", ROUNDS * TASKS_IN_A_ROUND + 1).await;
    last.joined(&manager).await;
    last.stop().await;

    let after = at_rest(&world.redis, &manager).await;
    assert!(after <= before + SLACK, "{before} bytes have become {after}");
}
