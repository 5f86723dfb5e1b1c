//! Pausing, cancelling, retrying, resetting, changing and deleting a task.

use baton_tests::prelude::*;

on_both_databases!(
    a_pause_lets_the_running_stage_end_and_holds_the_task,
    a_queued_task_that_is_paused_or_cancelled_does_not_run,
    a_cancellation_stops_the_running_stage,
    a_cancellation_or_a_timeout_ends_a_command_and_its_children,
    retry_goes_on_from_the_stage_and_reset_starts_a_new_run,
    a_patch_changes_the_schedule_and_the_limits_for_good,
    a_task_can_be_deleted_unless_it_is_running,
);

fn cancelled() -> Value {
    json!({"status": "CANCELLED", "done": true, "exit_code": 130, "error": {"type": "cancelled"}})
}

async fn a_pause_lets_the_running_stage_end_and_holds_the_task(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let first = probe(json!({"wait_for": "gate", "returns": "kept"}));
    let id = manager.submit(task([first, probe(json!({"returns": "after"}))])).await;
    let other = manager.submit(task([probe(json!({"wait_for": "never"}))])).await;
    manager.counts("EXECUTED", 2).await;
    assert_eq!(manager.act(&id, "pause").await.expect(200)["status"], "EXECUTED");
    // The executor reads its inbox in order, so once this has stopped it knows of the pause.
    manager.act(&other, "cancel").await.expect(200);
    world.recorded(&other, 0, Event::Stop, 1).await;
    world.open("gate");

    assert_fields(&manager.reaches(&id, "PAUSED").await, json!({"done": false, "stage": 1, "result": ["kept"]}));
    manager.run(task([echo(1)])).await;
    assert_eq!(world.stages_begun(&id), [0]);
    manager.act(&id, "resume").await.expect(200);
    assert_fields(&manager.finished(&id).await, json!({"result": ["kept", "after"], "retries": 0, "restarts": 0}));
    assert_eq!(world.stages_begun(&id), [0, 1]);
}

async fn a_queued_task_that_is_paused_or_cancelled_does_not_run(world: World) {
    let manager = world.manager().start().await;
    let ids = manager.submit_all(vec![task([probe(json!({}))]); 3]).await;
    let on_stream = || world.redis.messages("dev.app.executor").len();
    eventually("all are on the stream", async || on_stream() == 3).await;
    assert_eq!(manager.act(&ids[0], "pause").await.expect(200)["status"], "PAUSED");
    assert_fields(&manager.act(&ids[1], "cancel").await.expect(200), cancelled());
    manager.delete(&format!("/v1/tasks/{}", ids[2])).await.expect(204);
    eventually("all are taken off the stream", async || on_stream() == 0).await;

    let _executor = world.executor(APP).patient().setting("concurrency", 1).join(&manager).await;
    manager.run(task([echo(1)])).await;
    assert!(world.records().is_empty(), "{:?}", world.records());
    manager.act(&ids[0], "resume").await.expect(200);
    manager.finished(&ids[0]).await;
    assert_eq!(world.stages_begun(&ids[0]), [0]);
}

async fn a_cancellation_stops_the_running_stage(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("ping_interval", "1h").setting("concurrency", 1).join(&manager).await;
    let stages = [echo(1), probe(json!({"wait_for": "never"})), probe(json!({}))];
    let id = manager.submit(task(stages).with(json!({"max_retries": 3, "retry_delay": 0}))).await;
    manager.until(&id, "is in its second stage", |task| task["stage"] == 1).await;
    world.began(&id, 1).await;
    manager.act(&id, "cancel").await.expect(200);

    world.recorded(&id, 1, Event::Stop, 1).await;
    assert_eq!(manager.run(task([echo("the slot is free")])).await["status"], "FINISHED");
    assert_fields(&manager.task(&id).await, cancelled().with(json!({"result": [1], "retries": 0})));
    assert_eq!(world.stages_begun(&id), [1]);
}

async fn a_cancellation_or_a_timeout_ends_a_command_and_its_children(world: World) {
    // The children ignore SIGTERM and hold the pipes. They end by themselves only when the test's directory is gone.
    let script = r#"trap '' TERM; stay() { while test -e "$0"; do sleep 0.2; done; }
        stay & first=$!; stay & echo $$ $first $! > "$1.new"; mv "$1.new" "$1"; wait"#;
    let methods = json!({"family": {"command": ["sh", world.write("family.sh", script), "[params.pids]"]}});
    let manager = world.manager().start().await;
    let executor = world.executor(APP).binary("baton-executor").patient();
    let _executor = executor.setting("methods", methods).join(&manager).await;

    for (id, timeout) in [("cancelled", "1h"), ("timeout", "2s")] {
        let family = task([stage("family", json!({"pids": id}))]);
        manager.submit(family.with(json!({"id": id, "max_exec_timeout": timeout}))).await;
        let pids = eventually("the children have started", async || std::fs::read_to_string(world.path(id))).await;
        let pids: Vec<u32> = pids.split_whitespace().map(|pid| pid.parse().unwrap()).collect();
        assert_eq!(pids.len(), 3);
        if id == "cancelled" {
            assert!(pids.iter().all(|pid| is_running(*pid)));
            manager.act(id, "cancel").await.expect(200);
        }
        assert_fields(&manager.done(id).await, json!({"exit_code": 130, "error": {"type": id}}));
        eventually("all three have ended", async || !pids.iter().any(|pid| is_running(*pid))).await;
    }
}

async fn retry_goes_on_from_the_stage_and_reset_starts_a_new_run(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([json!({}), json!({"fail_times": 1})].map(probe))).await;
    let failed = manager.done(&id).await;

    assert_eq!(manager.act(&id, "retry").await.expect(200)["done"], false);
    let retried = manager.finished(&id).await;
    assert_eq!((&retried["job_id"], &retried["result"][0]), (&failed["job_id"], &failed["result"][0]));
    assert_eq!(world.stages_begun(&id), [0, 1, 1]);

    assert_fields(&manager.act(&id, "reset").await.expect(200), json!({"done": false, "stage": 0, "result": []}));
    let reset = manager.finished(&id).await;
    assert_ne!(reset["job_id"], retried["job_id"]);
    assert_fields(&reset, json!({"attempt": 3, "retries": 0}));
    let keys = Vec::from_iter(world.records_of(&id, Event::Begin).into_iter().map(|record| record.key));
    assert!(keys.len() == 5 && keys[1] == keys[2] && !keys[..3].contains(&keys[3]) && !keys[..4].contains(&keys[4]));
}

async fn a_patch_changes_the_schedule_and_the_limits_for_good(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let id = manager.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
    let path = format!("/v1/tasks/{id}");
    let changes = json!({"priority": 7, "max_retries": 2, "max_exec_timeout": 60, "cron": "@yearly",
        "next_run": "2100-01-01T00:00:00Z"});
    assert_fields(&manager.patch(&path, changes.clone()).await.expect(200), changes.clone());

    manager.patch(&path, json!({"priority": 1, "cron": "61 * * * *"})).await.problem(422, &["cron"]);
    manager.patch(&path, json!({"priorty": 1})).await.problem(422, &["priorty", "`priority`"]);
    manager.patch(&path, json!({"commands": []})).await.problem(422, &["commands"]);
    manager.restart().await;
    assert_fields(&manager.task(&id).await, changes);

    manager.patch(&path, json!({"cron": null, "delay": 0})).await.expect(200);
    manager.finished(&id).await;
}

async fn a_task_can_be_deleted_unless_it_is_running(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.submit(task([probe(json!({"wait_for": "gate"}))]).with(json!({"id": "t"}))).await;
    manager.reaches("t", "EXECUTED").await;
    manager.delete("/v1/tasks/t").await.problem(409, &["EXECUTED"]);

    world.open("gate");
    manager.finished("t").await;
    manager.delete("/v1/tasks/t").await.expect(204);
    manager.get("/v1/tasks/t").await.problem(404, &[]);
    assert_eq!((world.database.count("SELECT count(*) FROM tasks").await, manager.count("FINISHED").await), (0, 0));

    // Nothing of the old task is left to the next that takes its id.
    assert_eq!(manager.run(task([echo("new")]).with(json!({"id": "t"}))).await["result"], json!(["new"]));
    assert_eq!(manager.statuses("t").await, ["IDLE", "QUEUED", "EXECUTED", "FINISHED"]);
}

#[tokio::test]
async fn an_action_that_the_status_forbids_is_a_conflict() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for (spec, status, forbidden) in [
        (task([echo(1)]).with(json!({"delay": "1h"})), "IDLE", &["resume", "retry"][..]),
        (task([probe(json!({"wait_for": "never"}))]), "EXECUTED", &["resume", "retry", "reset"]),
        (task([echo(1)]), "FINISHED", &["cancel", "pause", "resume", "retry"]),
        (task([stage("fail", json!({}))]), "FAILED", &["cancel", "pause", "resume"]),
    ] {
        let id = manager.submit(spec).await;
        let before = manager.reaches(&id, status).await;
        for action in forbidden {
            manager.act(&id, action).await.problem(409, &[status]);
        }
        assert_eq!(manager.task(&id).await, before);
    }
}
