//! A bulk action has the same outcome however its tasks fall into batches.

use baton_tests::prelude::*;

/// More than a batch of tasks that the action takes too, and that never run.
async fn put_distance(manager: &Api) -> Vec<String> {
    manager.submit_all(vec![task([echo(1)]).with(json!({"enabled": false})); 600]).await
}

async fn bulk(manager: &Api, action: &str) {
    let outcome = manager.post("/v1/bulk", json!({"action": action, "filter": {"app_name": APP}})).await.expect(200);
    assert_eq!(outcome["next"], Value::Null);
}

fn fan_out(script: Value) -> Value {
    let map = json!({"items": Vec::from_iter(0..8), "concurrency": 2, "commands": [probe(script)]});
    task([stage("_MESSAGE_", json!({})), stage("_MAP_", map)])
}

#[tokio::test]
async fn a_parent_is_cancelled_before_it_can_see_its_subtasks_end() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let map = json!({"items": [1, 2], "commands": [stage("_MESSAGE_", json!({}))]});
    let parent = manager.submit(task([stage("_MESSAGE_", json!({})), stage("_MAP_", map)])).await;
    put_distance(&manager).await;
    manager.post(&format!("/v1/tasks/{parent}/message"), json!(1)).await.expect(200);
    manager.counts("WAITING", 3).await;
    bulk(&manager, "cancel").await;
    assert_eq!(manager.done(&parent).await["status"], "CANCELLED");
    manager.counts("CANCELLED", 603).await;
}

#[tokio::test]
async fn retried_subtasks_keep_to_their_concurrency() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let parent = manager.submit(fan_out(json!({"fail_times": 1, "sleep": "100ms"}))).await;
    let others = put_distance(&manager).await;
    manager.post(&format!("/v1/tasks/{parent}/message"), json!(1)).await.expect(200);
    assert_eq!(manager.done(&parent).await["status"], "FAILED");
    bulk(&manager, "cancel").await;
    bulk(&manager, "retry").await;
    manager.finished(&parent).await;
    assert_eq!(manager.task(&others[0]).await["status"], "IDLE");
    assert!(most_at_once(&world.records()) <= 2);
}

#[tokio::test]
async fn a_dependent_is_retried_with_the_task_that_it_needs() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let first = manager.submit(task([probe(json!({"fail_times": 1}))])).await;
    put_distance(&manager).await;
    let second = manager.submit(task([echo(2)]).with(json!({"depends_on": [first]}))).await;
    assert_eq!(manager.done(&second).await["status"], "CANCELLED");
    bulk(&manager, "cancel").await;
    bulk(&manager, "retry").await;
    manager.finished(&second).await;
}
