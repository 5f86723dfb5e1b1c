//! Undoing the stages of a task that fails or is cancelled.

use baton_tests::prelude::*;

on_both_databases!(
    stages_that_began_are_reverted_last_first_once_the_retries_run_out,
    a_revert_runs_to_its_end_though_its_executor_and_manager_are_killed,
    a_revert_that_fails_stops_there,
    an_interrupted_stage_can_be_reverted_before_it_runs_again,
);

fn revertible(script: Value) -> Value {
    probe(json!({"on_revert": {}}).with(script)).with(json!({"revert": true}))
}

fn calls(world: &World, id: &str) -> Vec<String> {
    world.records_of(id, Event::Begin).iter().map(|call| format!("{} {}", call.action, call.stage)).collect()
}

async fn stages_that_began_are_reverted_last_first_once_the_retries_run_out(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).env("PROBE_METHODS", "refund").patient().join(&manager).await;
    let stages = [
        probe(json!({"returns": {"charge": 7}})).with(json!({"revert": stage("refund", json!({"of": "[0.charge]"}))})),
        probe(json!({})),
        revertible(json!({})).with(json!({"condition": {"kws.never": true}})),
        revertible(json!({"error": {"type": "sold_out", "message": "no room"}})),
        revertible(json!({})),
    ];
    let task = manager.run(task(stages).with(json!({"max_retries": 1, "retry_delay": 0}))).await;
    let error = json!({"type": "sold_out", "stage": 3});
    assert_fields(&task, json!({"status": "FAILED", "reverted": true, "revert_error": null, "error": error}));
    assert_eq!(calls(&world, id_of(&task)), ["run 0", "run 1", "run 3", "run 3", "revert 3", "revert 0"]);

    let records = world.records_of(id_of(&task), Event::Begin);
    assert_eq!((&*records[5].method, &records[4].params["result"]), ("refund", &Value::Null));
    assert_fields(&records[5].params, json!({"of": 7, "result": {"charge": 7}}));
    assert_fields(&records[5].params["failures"][0], error);
    assert_ne!(records[5].key, records[0].key);
}

async fn a_revert_runs_to_its_end_though_its_executor_and_manager_are_killed(world: World) {
    let mut manager = world.manager().start().await;
    let mut executor = world.executor(APP).join(&manager).await;
    let stages = [json!({}), json!({"on_revert": {"wait_for": "gate"}}), json!({"wait_for": "never"})].map(revertible);
    let id = manager.submit(task(stages)).await;
    world.began(&id, 2).await;
    manager.act(&id, "cancel").await.expect(200);
    world.recorded(&id, 1, Event::Begin, 2).await;
    executor.kill();
    manager.restart().await;
    world.open("gate");
    let _next = world.executor(APP).patient().spawn();

    assert_fields(&manager.done(&id).await, json!({"status": "CANCELLED", "exit_code": 130, "reverted": true}));
    assert_eq!(calls(&world, &id)[3..], ["revert 2", "revert 1", "revert 1", "revert 0"]);
}

async fn a_revert_that_fails_stops_there(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let stuck = revertible(json!({"on_revert": {"error": {"message": "cannot undo"}}}));
    let task = manager.run(task([revertible(json!({})), stuck, stage("fail", json!({"message": "no"}))])).await;
    let errors = json!({"error": {"message": "no"}, "revert_error": {"message": "cannot undo", "stage": 1}});
    assert_fields(&task, errors.with(json!({"status": "FAILED", "reverted": false})));
    assert_eq!(calls(&world, id_of(&task)), ["run 0", "run 1", "revert 1"]);
}

async fn an_interrupted_stage_can_be_reverted_before_it_runs_again(world: World) {
    let manager = world.manager().start().await;
    let mut executor = world.executor(APP).join(&manager).await;
    let stages = [json!({}), json!({"wait_for": "gate"})].map(revertible);
    let id = manager.submit(task(stages).with(json!({"on_resume": "revert"}))).await;
    world.began(&id, 1).await;
    executor.kill();
    world.open("gate");
    let _next = world.executor(APP).patient().spawn();

    assert_eq!(manager.finished(&id).await["reverted"], false);
    assert_eq!(calls(&world, &id), ["run 0", "run 1", "revert 1", "run 1"]);
}

#[tokio::test]
async fn a_stage_whose_method_was_never_called_is_not_reverted() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for never in [revertible(json!({"a": "[kws.missing]"})), json!({"method": "unknown", "revert": true})] {
        let task = manager.run(task([revertible(json!({})), never])).await;
        assert_fields(&task, json!({"reverted": true, "error": {"stage": 1}}));
        assert_eq!(calls(&world, id_of(&task)), ["run 0", "revert 0"]);
    }
}

#[tokio::test]
async fn a_disabled_task_that_is_cancelled_is_still_reverted() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([revertible(json!({})), json!({"method": "_MESSAGE_"})])).await;
    manager.reaches(&id, "WAITING").await;
    manager.patch(&format!("/v1/tasks/{id}"), json!({"enabled": false})).await.expect(200);
    manager.act(&id, "cancel").await.expect(200);
    assert_fields(&manager.done(&id).await, json!({"status": "CANCELLED", "reverted": true}));
}
