//! How long a task waits for an application that has no live executor.

use baton_tests::prelude::*;

#[tokio::test]
async fn a_task_waits_for_an_executor_as_long_as_it_says() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let quick = |fields: Value| task([echo(1)]).with(json!({"max_exec_timeout": "500ms"})).with(fields);
    let patient = [json!({"queue_timeout": "never"}), json!({"queue_timeout": "1h"})];
    let unrouted = json!({"commands": [probe(json!({}))], "max_exec_timeout": "500ms", "queue_timeout": "never"});
    let patient = manager.submit_all(patient.map(quick).into_iter().chain([unrouted])).await;
    for fields in [json!({}), json!({"queue_timeout": "1s", "max_exec_timeout": "1h"})] {
        let failed = manager.run(quick(fields)).await;
        assert_fields(&failed, json!({"status": "FAILED", "exit_code": 130, "error": {"type": "timeout"}}));
    }
    let _executor = world.executor(APP).join(&manager).await;
    for id in &patient {
        manager.finished(id).await;
    }
    assert_eq!(manager.task(&patient[0]).await["queue_timeout"], "never");
    manager.post("/v1/tasks", quick(json!({"queue_timeout": 0}))).await.problem(422, &["queue_timeout", "`never`"]);
}

#[tokio::test]
async fn an_executor_that_is_draining_is_alive() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    let drain = format!("/v1/executors/{}/drain", executor.id().await);
    assert!(manager.post(&drain, json!({})).await.status < 300);
    eventually("it takes no tasks", async || manager.executors().await[0]["slots"] == 0).await;
    let timed = json!({"commands": [probe(json!({}))], "max_exec_timeout": "500ms"});
    let waiting = manager.submit_all([timed.clone(), timed.clone().with(json!({"app_name": APP}))]).await;
    let witness = manager.run(timed.with(json!({"app_name": "nobody", "queue_timeout": "2s"}))).await;
    assert_eq!(witness["status"], "FAILED");
    for id in &waiting {
        assert_fields(&manager.task(id).await, json!({"done": false, "error": null}));
    }
}

#[tokio::test]
async fn a_task_of_an_earlier_library_is_the_same_task() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let earlier = task([echo(1)]).with(json!({"id": "one"}));
    manager.post("/v1/tasks", earlier.clone()).await.expect(201);
    manager.post("/v1/tasks", earlier.with(json!({"queue_timeout": "never"}))).await.expect(200);
}
