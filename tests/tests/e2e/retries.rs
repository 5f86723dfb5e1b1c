//! Stages that fail, and what follows.

use baton_tests::prelude::*;

on_both_databases!(
    a_failed_stage_ends_the_task_with_its_error,
    a_retry_starts_at_the_failed_stage_with_the_same_key,
    a_retry_from_first_starts_over_with_new_keys,
    the_delay_doubles_until_the_retries_run_out,
    a_disabled_task_is_not_retried,
);

async fn a_failed_stage_ends_the_task_with_its_error(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let id = manager.submit(task([echo(1), stage("fail", json!({"message": "no ink"})), probe(json!({}))])).await;

    let task = manager.done(&id).await;
    assert_fields(&task, json!({"status": "FAILED", "exit_code": 1, "stage": 1, "result": [1], "retries": 0}));
    assert_fields(&task["error"], json!({"message": "no ink", "stage": 1, "details": null}));
    assert_contains(manager.history(&id).await.last().unwrap()["reason"].as_str().unwrap(), "no ink");
    assert!(world.records().is_empty());
}

fn fails_twice_in_its_second_stage() -> Value {
    let stages = [probe(json!({})), probe(json!({"fail_times": 2})), echo("end")];
    task(stages).with(json!({"max_retries": 5, "retry_delay": 0}))
}

fn distinct_keys(world: &World, id: &str) -> usize {
    std::collections::HashSet::<_>::from_iter(world.records_of(id, Event::Begin).iter().map(|record| &record.key)).len()
}

async fn a_retry_starts_at_the_failed_stage_with_the_same_key(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(fails_twice_in_its_second_stage()).await;

    let task = manager.finished(&id).await;
    assert_fields(&task, json!({"retries": 2, "attempt": 3, "exit_code": 0, "error": null}));
    assert_eq!([&task["result"][0]["attempt"], &task["result"][1]["attempt"]], [1, 3]);
    assert_eq!((world.stages_begun(&id), distinct_keys(&world, &id)), (vec![0, 1, 1, 1], 2));
    let expected = "IDLE QUEUED EXECUTED FAILED QUEUED EXECUTED FAILED QUEUED EXECUTED FINISHED";
    assert_eq!(manager.statuses(&id).await.join(" "), expected);
}

async fn a_retry_from_first_starts_over_with_new_keys(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(fails_twice_in_its_second_stage().with(json!({"restart_policy": "FIRST"}))).await;

    let task = manager.finished(&id).await;
    assert_eq!((&task["retries"], task["result"].as_array().unwrap().len()), (&json!(2), 3));
    assert_eq!(task["result"][0]["attempt"], 3);
    assert_eq!((world.stages_begun(&id), distinct_keys(&world, &id)), (vec![0, 1, 0, 1, 0, 1], 6));
}

async fn the_delay_doubles_until_the_retries_run_out(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let failing = task([probe(json!({"fail_times": 99}))]).with(json!({"max_retries": 3, "retry_delay": "100ms"}));
    let id = manager.submit(failing).await;

    assert_fields(&manager.done(&id).await, json!({"status": "FAILED", "retries": 3, "exit_code": 1}));
    let starts = world.records_of(&id, Event::Begin);
    assert_eq!(starts.len(), 4);
    for (pair, least) in starts.windows(2).zip([100, 200, 400]) {
        assert!(pair[1].at - pair[0].at >= least, "{pair:?}");
    }
}

async fn a_disabled_task_is_not_retried(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let flaky = task([probe(json!({"wait_for": "gate", "fail_times": 1}))]);
    let id = manager.submit(flaky.with(json!({"max_retries": 1, "retry_delay": 0}))).await;
    let path = format!("/v1/tasks/{id}");
    manager.reaches(&id, "EXECUTED").await;
    manager.patch(&path, json!({"enabled": false})).await.expect(200);
    world.open("gate");

    manager.reaches(&id, "FAILED").await;
    manager.run(task([echo(1)])).await;
    assert_fields(&manager.task(&id).await, json!({"status": "FAILED", "retries": 0, "attempt": 1}));
    manager.patch(&path, json!({"enabled": true})).await.expect(200);
    assert_eq!(manager.finished(&id).await["retries"], 1);
}

#[tokio::test]
async fn a_handler_can_forbid_a_retry_or_say_when_it_should_be() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let failing = |error, delay| {
        task([probe(json!({"fail_times": 1, "error": error}))]).with(json!({"max_retries": 3, "retry_delay": delay}))
    };

    let error = json!({"type": "declined", "message": "no funds", "details": {"code": 51}});
    let permanent = manager.run(failing(error.clone().with(json!({"permanent": true})), "0s")).await;
    assert_fields(&permanent, json!({"status": "FAILED", "retries": 0, "exit_code": 1, "error": error}));

    let sooner = manager.run(failing(json!({"retry_after": 0.05}), "5m")).await;
    assert_fields(&sooner, json!({"status": "FINISHED", "retries": 1}));

    let later = manager.submit(failing(json!({"retry_after": 3600}), "0s")).await;
    let waiting = manager.reaches(&later, "FAILED").await;
    assert_fields(&waiting, json!({"done": false, "exit_code": 1}));
    assert!(millis(&waiting["next_run"]) - millis(&waiting["created_at"]) >= 3_600_000);
}
