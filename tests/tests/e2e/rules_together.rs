//! Rules that each work alone, in the cases where two of them meet.

use baton_tests::prelude::*;

on_both_databases!(
    a_new_task_never_takes_the_reports_of_a_deleted_one,
    deleting_a_retried_subtask_lets_its_parent_end,
    only_a_task_that_can_start_takes_a_key,
    a_task_that_runs_for_ever_keeps_its_newest_notifications,
);

fn message() -> Value {
    stage("_MESSAGE_", json!({}))
}

async fn a_new_task_never_takes_the_reports_of_a_deleted_one(world: World) {
    let mut manager = world.manager().start().await;
    let executor = ScriptedExecutor::join(&world.redis, &manager, APP, "e").await;
    manager.submit(task([echo("old")]).with(json!({"id": "t"}))).await;
    let old = executor.take().await;
    manager.act("t", "cancel").await.expect(200);
    assert_eq!(manager.delete("/v1/tasks/t").await.status, 204);
    manager.restart().await;

    manager.submit(task([echo("new")]).with(json!({"id": "t"}))).await;
    let new = executor.take().await;
    executor.complete(&old, 0, json!("old"));
    executor.complete(&new, 0, json!("new"));
    assert_eq!(manager.finished("t").await["result"], json!(["new"]));
}

async fn deleting_a_retried_subtask_lets_its_parent_end(world: World) {
    let manager = world.manager().start().await;
    let parent = manager.submit(task([stage("_MAP_", json!({"items": [1], "commands": [message()]}))])).await;
    let subtask = id_of(&manager.list(&format!("/v1/tasks?parent_id={parent}"), "tasks").await[0]).to_owned();
    manager.act(&subtask, "cancel").await.expect(200);
    manager.done(&parent).await;
    manager.act(&subtask, "retry").await.expect(200);
    assert_eq!(manager.delete(&format!("/v1/tasks/{subtask}")).await.status, 204);

    manager.act(&parent, "retry").await.expect(200);
    assert_eq!(manager.done(&parent).await["error"]["type"], "subtask_failed");
    assert_eq!(manager.delete(&format!("/v1/tasks/{parent}")).await.status, 204);
}

async fn only_a_task_that_can_start_takes_a_key(world: World) {
    let manager = world.manager().start().await;
    let _executors =
        [world.executor(APP).patient().join(&manager).await, world.executor("other").patient().join(&manager).await];
    let keyed = |app: &str, priority: i32| {
        task([echo(1)]).with(json!({"app_name": app, "priority": priority, "concurrency_key": "k"}))
    };
    manager.put("/v1/apps/app", json!({"paused": true})).await.expect(200);
    let paused = manager.submit_all(vec![keyed(APP, 0); 3]).await;
    manager.finished(&manager.submit(keyed("other", 0)).await).await;
    manager.put("/v1/apps/app", json!({})).await.expect(200);
    manager.finished(&paused[2]).await;

    manager.put("/v1/apps/app", json!({"max_concurrency": 1})).await.expect(200);
    manager.submit_all(["first", "second"].map(|gate| task([probe(json!({"wait_for": gate}))]))).await;
    let low = manager.submit(keyed(APP, -1)).await;
    manager.finished(&manager.submit(keyed("other", -2)).await).await;
    let high = manager.submit(keyed(APP, 1)).await;
    world.open("first");
    manager.finished(&high).await;
    assert_eq!(manager.task(&low).await["status"], "IDLE");
    world.open("second");
    manager.finished(&low).await;
}

#[tokio::test]
async fn an_edit_has_the_effects_of_a_submission() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let keyed = |stage| task([stage]).with(json!({"concurrency_key": "k"}));
    let ids = manager.submit_all([keyed(probe(json!({"wait_for": "never"}))), keyed(echo(1))]).await;
    world.began(&ids[0], 0).await;
    manager.patch(&format!("/v1/tasks/{}", ids[1]), json!({"concurrency_limit": 2})).await.expect(200);
    manager.finished(&ids[1]).await;

    let unique = |stage| task([stage]).with(json!({"unique_key": "u"}));
    let path = format!("/v1/tasks/{}", id_of(&manager.run(unique(echo(1))).await));
    let holder = manager.submit(unique(message())).await;
    manager.patch(&path, json!({"cron": "@daily"})).await.problem(409, &["unique_key", &holder]);
    manager.patch(&path, json!({"cron": "@daily", "enabled": false})).await.expect(200);
    manager.patch(&path, json!({"enabled": true})).await.problem(409, &["unique_key"]);
    manager.act(&holder, "cancel").await.expect(200);
    assert_eq!(manager.patch(&path, json!({"enabled": true})).await.expect(200)["done"], false);
}

#[tokio::test]
async fn a_retry_from_the_first_stage_reverts_the_try_before_it() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let book = probe(json!({"does": "book"})).with(json!({"revert": {"method": "probe", "params": {"does": "undo"}}}));
    let restarting = task([book, probe(json!({"does": "pay", "fail_times": 1}))])
        .with(json!({"restart_policy": "FIRST", "max_retries": 1}));
    let calls =
        |id| Vec::from_iter(world.records_of(id, Event::Begin).iter().map(|record| record.params["does"].clone()));

    let id = manager.submit(restarting.clone().with(json!({"retry_delay": 0}))).await;
    assert_fields(&manager.finished(&id).await, json!({"retries": 1, "reverted": false}));
    assert_eq!(calls(&id), ["book", "pay", "undo", "book", "pay"]);

    let waiting = manager.submit(restarting.with(json!({"retry_delay": "1h"}))).await;
    manager.until(&waiting, "awaits its retry", |task| task["status"] == "FAILED" && task["stage"] == 0).await;
    assert_eq!(manager.act(&waiting, "cancel").await.expect(200)["done"], true);
    assert_eq!(calls(&waiting), ["book", "pay", "undo"]);
}

#[tokio::test]
async fn a_task_that_only_waits_is_routed_by_its_revert() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for (method, expected) in
        [("echo", json!({"reverted": true})), ("nowhere", json!({"revert_error": {"type": "timeout"}}))]
    {
        let stages = [message().with(json!({"revert": {"method": method}}))];
        let id = manager
            .submit(json!({"commands": stages, "max_exec_timeout": if method == "echo" { 60.0 } else { 0.2 }}))
            .await;
        manager.act(&id, "cancel").await.expect(200);
        assert_fields(
            &manager.done(&id).await,
            expected.with(json!({"status": "CANCELLED", "error": {"type": "cancelled"}})),
        );
    }
}

#[tokio::test]
async fn a_callback_outlives_its_type() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.put("/v1/types/t", task([echo("[kws.parent.result.0]")])).await.expect(200);
    let id = manager.submit(task([message()]).with(json!({"on_success": {"id": "callback", "type": "t"}}))).await;
    assert_eq!(manager.delete("/v1/types/t").await.status, 204);
    manager.post(&format!("/v1/tasks/{id}/message"), json!(7)).await.expect(200);
    assert_eq!(manager.finished("callback").await["result"], json!([7]));
}

#[tokio::test]
async fn a_task_in_the_config_may_name_a_later_one() {
    let world = World::any().await;
    let named = |id, fields| task([echo(id)]).with(json!({"id": id})).with(fields);
    let tasks =
        [named("a", json!({"depends_on": ["b"]})), named("b", json!({"depends_on": ["c"]})), named("c", json!({}))];
    let manager = world.manager().setting("tasks", tasks).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.finished("a").await;
}

#[tokio::test]
async fn a_sqlite_row_whose_id_is_not_text_fails_where_it_is() {
    let world = World::new(Backend::Sqlite).await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let rows = ["CAST('blob' AS blob)", "x'ff00'", "CAST(x'ff' AS text)", "'text'"]
        .map(|id| format!(r#"({id}, 'app', '[{{"method": "probe"}}]')"#));
    world.database.query(&format!("INSERT INTO tasks (id, app_name, commands) VALUES {}", rows.join(","))).await;
    manager.finished("text").await;
    assert_eq!(
        world
            .database
            .count("SELECT count(*) FROM tasks WHERE status = 'FAILED' AND error LIKE '%must be text%'")
            .await,
        3
    );
    assert!(world.records().iter().all(|record| record.task == "text"));
}

async fn a_task_that_runs_for_ever_keeps_its_newest_notifications(world: World) {
    let manager = world.manager().start().await;
    manager.run(task([stage("_TIMER_", json!({"timer": 0}))]).with(json!({"id": "t", "notify": true}))).await;
    let earlier = Vec::from_iter((1..1_000).map(|id| format!("({id}, 't', 'app', '')")));
    world
        .database
        .query(&format!("INSERT INTO baton_notifications (id, task_id, app_name, body) VALUES {}", earlier.join(",")))
        .await;
    manager.act("t", "reset").await.expect(200);
    assert_eq!(world.database.query("SELECT count(*), min(id) FROM baton_notifications").await, [["1000", "2"]]);
}

#[tokio::test]
async fn a_cron_task_that_was_held_across_its_time_waits_for_the_next() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let yearly =
        |id| task([stage("_TIMER_", json!({"timer": 0}))]).with(json!({"id": id, "cron": "@yearly", "delay": "1h"}));
    manager.submit_all(["disabled", "paused"].map(yearly)).await;
    manager.patch("/v1/tasks/disabled", json!({"enabled": false})).await.expect(200);
    manager.act("paused", "pause").await.expect(200);
    for id in ["disabled", "paused"] {
        let due =
            millis(&manager.patch(&format!("/v1/tasks/{id}"), json!({"delay": 0.05})).await.expect(200)["next_run"]);
        manager.gets_past(due).await;
    }
    let enabled = manager.patch("/v1/tasks/disabled", json!({"enabled": true})).await.expect(200);
    for task in [enabled, manager.act("paused", "resume").await.expect(200)] {
        assert_fields(&task, json!({"status": "IDLE", "finished_at": null}));
        assert_contains(task["next_run"].as_str().unwrap(), "-01-01T00:00:00");
    }
}
