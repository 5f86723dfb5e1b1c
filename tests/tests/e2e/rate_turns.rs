//! Who spends a rate key's starts.

use baton_tests::prelude::*;

fn limited(count: u32, per: &str, fields: Value) -> Value {
    task([probe(json!({}))]).with(json!({"rate_key": "api", "rate_limit": {"count": count, "per": per}})).with(fields)
}

#[tokio::test]
async fn tasks_that_cannot_start_spend_none_of_the_rate() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executors = (
        world.executor(APP).setting("concurrency", 32).patient().join(&manager).await,
        world.executor("paused").join(&manager).await,
    );
    manager.put("/v1/apps/paused", json!({"paused": true})).await.expect(200);
    let hold = |key| task([probe(json!({"wait_for": "gate"}))]).with(json!({"concurrency_key": format!("k{key}")}));
    for holder in manager.submit_all((0..10).map(hold)).await {
        world.began(&holder, 0).await;
    }
    let by_key = (0..40).map(|number| json!({"concurrency_key": format!("k{}", number % 10)}));
    let blocked = by_key.chain(vec![json!({"app_name": "paused"}); 40]);
    manager.submit_all(blocked.map(|fields| limited(3, "1h", fields))).await;
    for id in manager.submit_all(vec![limited(3, "1h", json!({})); 3]).await {
        manager.finished(&id).await;
    }
    assert_eq!(manager.count("FINISHED").await, 3);
}

#[tokio::test]
async fn groups_take_turns_at_a_rate_key() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.submit_all(vec![limited(1, "500ms", json!({"group": "large"})); 200]).await;
    let small = manager.post("/v1/tasks", limited(1, "500ms", json!({"group": "small"}))).await.expect(201);
    let (submitted, began) = (millis(&small["created_at"]), world.began(id_of(&small), 0).await.at);
    let between = |record: &&probe::Record| record.event == Event::Begin && (submitted..began).contains(&record.at);
    assert!(world.records().iter().filter(between).count() <= 2);
}

#[tokio::test]
async fn a_rate_key_opens_after_the_clock_has_stepped_back() {
    // With SQLite, the manager's clock is the database's too.
    let (world, clock) = (World::new(Backend::Sqlite).await, FakeClock::ahead_by(0));
    let manager = world.manager().clock(&clock).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let ids = manager.submit_all(vec![limited(1, "2s", json!({})); 4]).await;
    manager.finished(&ids[0]).await;
    clock.step_to(-60);
    manager.counts("FINISHED", 4).await;
}
