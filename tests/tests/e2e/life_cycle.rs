//! A task's way from submission to its end, when nothing goes wrong.

use baton_tests::prelude::*;

on_both_databases!(
    a_task_runs_each_stage_once_and_keeps_its_history,
    a_task_shows_its_stage_results_and_progress_while_it_runs,
    a_task_is_idle_until_it_is_due,
    a_disabled_task_is_not_queued_until_it_is_enabled,
    tasks_start_by_priority_then_due_time_then_submission,
    a_task_keeps_at_least_its_last_hundred_changes,
    done_tasks_go_after_their_retention_but_system_tasks_stay,
);

async fn a_task_runs_each_stage_once_and_keeps_its_history(world: World) {
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    let stages = [0, 1, 2].map(|number| probe(json!({"returns": number})));
    let id = manager.submit(task(stages)).await;

    let task = manager.finished(&id).await;
    let executor_id = executor.id().await;
    assert_fields(&task, json!({"result": [0, 1, 2], "stages": 3, "exit_code": 0, "error": null, "attempt": 1}));
    assert_fields(&task, json!({"retries": 0, "restarts": 0, "executor_id": executor_id, "parent_id": null}));
    assert!(["created_at", "queued_at", "finished_at"].map(|field| millis(&task[field])).is_sorted());
    assert_eq!(world.stages_begun(&id), [0, 1, 2]);

    let history = manager.history(&id).await;
    assert_eq!(manager.statuses(&id).await, ["IDLE", "QUEUED", "EXECUTED", "FINISHED"]);
    assert_fields(&history[1], json!({"stage": 0, "attempt": 1, "executor_id": null, "reason": null}));
    assert_fields(&history[2], json!({"stage": 0, "attempt": 1, "executor_id": executor_id}));
    assert!(history.iter().map(|entry| millis(&entry["at"])).is_sorted());
}

async fn a_task_shows_its_stage_results_and_progress_while_it_runs(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let slow = probe(json!({"progress": [0.25, "a quarter"], "wait_for": "gate", "returns": "b"}));
    let id = manager.submit(task([echo("a"), slow])).await;

    let running = manager.until(&id, "shows progress", |task| task["progress"].is_object()).await;
    assert_fields(&running, json!({"status": "EXECUTED", "done": false, "stage": 1, "result": ["a"]}));
    assert_fields(&running, json!({"exit_code": null, "finished_at": null}));
    assert_eq!(running["progress"], json!({"fraction": 0.25, "message": "a quarter"}));
    world.open("gate");
    assert_eq!(manager.finished(&id).await["result"], json!(["a", "b"]));
}

async fn a_task_is_idle_until_it_is_due(world: World) {
    // With so long a sleep, only events and deadlines can wake the loop.
    let manager = world.manager().setting("refresh_rate", "1h").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let due = now() + 700;
    let times = [json!({"delay": "700ms"}), json!({"next_run": due as f64 / 1000.0}), json!({"delay": "2h 30m"})];
    let ids = manager.submit_all(times.map(|time| task([probe(json!({}))]).with(time))).await;

    for id in &ids[..2] {
        manager.finished(id).await;
        assert!(world.began(id, 0).await.at >= due);
    }
    let later = manager.task(&ids[2]).await;
    assert_fields(&later, json!({"status": "IDLE", "attempt": 0, "queued_at": null}));
    assert_eq!(millis(&later["next_run"]) - millis(&later["created_at"]), 150 * 60_000);
}

async fn a_disabled_task_is_not_queued_until_it_is_enabled(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let id = manager.submit(task([echo(1)]).with(json!({"enabled": false, "priority": 9}))).await;
    manager.run(task([echo(2)])).await;
    assert_eq!(manager.statuses(&id).await, ["IDLE"]);

    manager.patch(&format!("/v1/tasks/{id}"), json!({"enabled": true})).await.expect(200);
    manager.finished(&id).await;
}

async fn tasks_start_by_priority_then_due_time_then_submission(world: World) {
    let manager = world.manager().start().await;
    let tasks =
        [("e", -1, 100), ("c", 0, 200), ("d", 0, 200), ("b", 0, 100), ("a", 5, 300)].map(|(id, priority, due)| {
            task([probe(json!({}))]).with(json!({"id": id, "priority": priority, "next_run": due}))
        });
    manager.submit_all(tasks).await;
    let _executor = world.executor(APP).patient().setting("concurrency", 1).spawn();

    manager.counts("FINISHED", 5).await;
    let begun = world.records().into_iter().filter(|record| record.event == Event::Begin);
    assert_eq!(begun.map(|record| record.task).collect::<String>(), "abcde");
}

async fn a_task_keeps_at_least_its_last_hundred_changes(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let failing = task([stage("fail", json!({}))]).with(json!({"id": "t", "max_retries": 40, "retry_delay": 0}));
    assert_fields(&manager.run(failing).await, json!({"retries": 40, "attempt": 41}));

    let history = manager.history("t").await;
    let kept = history.iter().map(|entry| json!([entry["status"], entry["attempt"]])).rev().take(100);
    let all = (1..=41).flat_map(|attempt| ["QUEUED", "EXECUTED", "FAILED"].map(|status| json!([status, attempt])));
    assert_eq!(Vec::from_iter(kept), Vec::from_iter(all.rev().take(100)));
}

async fn done_tasks_go_after_their_retention_but_system_tasks_stay(world: World) {
    let manager = world.manager().setting("retention", "300ms").start().await;
    let _executor = world.executor(APP).join(&manager).await;
    for fields in [json!({"id": "system", "system": true}), json!({"id": "kept", "retention": "1h"})] {
        manager.run(task([echo(1)]).with(fields)).await;
    }
    manager.submit(task([echo(1)]).with(json!({"id": "idle", "enabled": false}))).await;
    let gone = manager.submit(task([echo(1)])).await;

    eventually("the task is purged", async || manager.get(&format!("/v1/tasks/{gone}")).await.status == 404).await;
    assert_eq!(world.database.query("SELECT id FROM tasks ORDER BY id").await, [["idle"], ["kept"], ["system"]]);
    manager.counts("FINISHED", 2).await;
}

#[tokio::test]
async fn a_task_is_given_an_id_and_the_documented_defaults() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let task = manager.post("/v1/tasks", json!({"commands": [{"method": "echo"}]})).await.expect(201);

    let groups: Vec<_> = task["id"].as_str().unwrap().split('-').collect();
    assert_eq!(Vec::from_iter(groups.iter().map(|group| group.len())), [8, 4, 4, 4, 12]);
    assert!(groups[2].starts_with('7'), "{groups:?} is not a UUIDv7");
    assert_fields(&task, json!({"kws": {}, "enabled": true, "cron": null, "timezone": "UTC", "priority": 0}));
    assert_fields(&task, json!({"max_exec_timeout": 300, "max_retries": 0, "retry_delay": 1, "max_restarts": 3}));
    assert_fields(&task, json!({"restart_policy": "CURRENT", "reclaim_delay": 0, "retention": null, "system": false}));
    assert_fields(&task, json!({"notify": false, "done": false, "stage": 0, "stages": 1, "result": []}));
}

#[tokio::test]
async fn a_task_keeps_what_its_user_gave() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let given = task([echo(1).with(json!({"max_timeout": 30}))]).with(json!({
        "id": "t", "kws": {"order": 1042}, "enabled": false, "cron": "@daily", "timezone": "Asia/Tokyo",
        "max_exec_timeout": 0.5, "max_retries": 3, "retry_delay": 2, "restart_policy": "FIRST", "max_restarts": 1,
        "reclaim_delay": 4, "priority": -5, "notify": true, "user_id": "u7", "retention": 60, "system": true,
        "description": "words", "meta": [{"any": null}], "group": "red",
    }));
    manager.submit(given.clone()).await;
    assert_fields(&manager.task("t").await, given);
}

#[tokio::test]
async fn a_time_is_read_in_any_of_its_forms_and_shown_in_utc() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    for time in [
        json!({"next_run": "2100-01-01T12:00:00Z"}),
        json!({"next_run": "2100-01-01 14:00:00+02:00", "timezone": "Asia/Tokyo"}),
        json!({"next_run": "2100-01-01 21:00:00", "timezone": "Asia/Tokyo"}),
        json!({"next_run": 4_102_488_000_u64}),
    ] {
        let id = manager.submit(task([echo(1)]).with(time.clone())).await;
        assert_eq!(manager.task(&id).await["next_run"], "2100-01-01T12:00:00Z", "{time}");
    }
}
