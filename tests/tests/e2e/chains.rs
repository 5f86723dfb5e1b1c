//! Tasks that follow others: dependencies, `next_task` and callbacks.

use baton_tests::prelude::*;

on_both_databases!(
    a_task_waits_for_its_dependencies_and_reads_their_results,
    a_dependency_that_does_not_finish_cancels_all_that_follow_it,
    next_task_starts_a_new_run_of_a_task_at_rest,
    a_callback_is_made_once_when_the_whole_tree_has_ended,
);

fn named(id: &str, stage: Value, after: &[&str]) -> Value {
    task([stage]).with(json!({"id": id, "depends_on": after}))
}

async fn a_task_waits_for_its_dependencies_and_reads_their_results(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.run(named("old", echo(json!({"n": 1})), &[])).await;
    let last = named("last", echo(["[deps.0]", "[deps.1.n]"]), &["slow", "old"]);
    manager.submit_all([last, named("slow", probe(json!({"wait_for": "gate", "returns": 2})), &[])]).await;
    assert_fields(&manager.task("last").await, json!({"status": "WAITING", "waiting_for": "the tasks slow"}));
    manager.restart().await;
    world.open("gate");
    assert_eq!(manager.finished("last").await["result"], json!([[2, 1]]));
}

async fn a_dependency_that_does_not_finish_cancels_all_that_follow_it(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let retried =
        named("flaky", probe(json!({"fail_times": 1})), &[]).with(json!({"max_retries": 1, "retry_delay": 0}));
    let follower = |id, after| named(id, probe(json!({})), &[after]);
    let bad = named("bad", stage("fail", json!({"message": "no"})), &[]);
    manager.submit_all([bad, follower("b", "bad"), follower("c", "b"), retried, follower("patient", "flaky")]).await;
    manager.done("c").await;
    manager.submit(follower("late", "bad")).await;

    for id in ["b", "c", "late"] {
        assert_fields(&manager.done(id).await, json!({"status": "CANCELLED", "error": {"type": "dependency_failed"}}));
        assert_eq!(world.stages_begun(id), [0; 0]);
    }
    manager.finished("patient").await;
}

async fn next_task_starts_a_new_run_of_a_task_at_rest(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.submit(named("next", probe(json!({})), &[]).with(json!({"delay": "1h"}))).await;
    let before = |stage| task([stage]).with(json!({"next_task": "next"}));
    for runs in [1, 2] {
        manager.run(before(echo(1))).await;
        world.recorded("next", 0, Event::End, runs).await;
        manager.finished("next").await;
    }
    manager.run(before(stage("fail", json!({"message": "no"})))).await;
    manager.patch("/v1/tasks/next", json!({"enabled": false})).await.expect(200);
    manager.run(before(echo(1))).await;
    manager.gets_past(now() + 100).await;

    assert_eq!(manager.task("next").await["status"], "FINISHED");
    let calls = world.records_of("next", Event::Begin);
    assert!(calls.len() == 2 && calls[0].key != calls[1].key, "{calls:?}");
}

async fn a_callback_is_made_once_when_the_whole_tree_has_ended(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let callback = |kind| task([echo(["[kws.own]", "[kws.parent]"])]).with(json!({"group": kind, "kws": {"own": 7}}));
    let fields = json!({"on_success": callback("success"), "on_failure": callback("failure")});
    let spawns = probe(json!({"spawn": [task([probe(json!({"wait_for": "gate"}))])], "returns": 1}));
    let good = manager.submit(task([spawns]).with(fields.clone())).await;
    let fails = task([echo(1), stage("fail", json!({"message": "no"}))]).with(fields);
    let bad = manager.run(fails.with(json!({"max_retries": 2, "retry_delay": 0}))).await;
    manager.reaches(&good, "WAITING").await;
    assert_eq!(manager.list("/v1/tasks?group=success", "tasks").await.len(), 0);
    world.open("gate");
    manager.restart().await;

    for (kind, parent) in [("success", manager.finished(&good).await), ("failure", bad)] {
        let made = manager.list(&format!("/v1/tasks?group={kind}"), "tasks").await;
        assert_eq!(made.len(), 1, "{kind}");
        let told = json!({"id": parent["id"], "status": parent["status"], "result": [1], "error": parent["error"]});
        assert_eq!(manager.finished(id_of(&made[0])).await["result"][0], json!([7, told]));
    }
}

#[tokio::test]
async fn a_later_run_gets_its_callback_though_the_id_is_taken() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let callback = task([echo(1)]).with(json!({"id": "callback", "group": "callbacks"}));
    let id = manager.submit(task([stage("_TIMER_", json!({"timer": 0}))]).with(json!({"on_success": callback}))).await;
    manager.act(&id, "reset").await.expect(200);
    let made = manager.list("/v1/tasks?group=callbacks", "tasks").await;
    assert_eq!((made.len(), id_of(&made[1])), (2, "callback"));
}

#[tokio::test]
async fn next_task_does_not_revive_a_task_whose_unique_key_is_taken() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let instant = task([stage("_TIMER_", json!({"timer": 0}))]);
    let first = manager.run(instant.clone().with(json!({"unique_key": "k"}))).await;
    manager.submit(instant.clone().with(json!({"unique_key": "k", "delay": "1h"}))).await;
    manager.run(instant.with(json!({"next_task": first["id"]}))).await;
    assert_eq!(manager.task(id_of(&first)).await, first);
}
