//! What counts toward a task's timeout, and what does not.

use baton_tests::prelude::*;

on_both_databases!(
    a_queued_task_times_out_when_its_application_has_no_executor,
    an_executor_stops_a_stage_that_overruns,
    the_manager_fails_a_task_that_its_executor_does_not_stop,
    a_backlog_behind_busy_executors_fails_nothing,
);

fn timed_out() -> Value {
    json!({"status": "FAILED", "exit_code": 130, "error": {"type": "timeout"}})
}

async fn a_queued_task_times_out_when_its_application_has_no_executor(world: World) {
    let manager = world.manager().start().await;
    let _of_another_application = world.executor("other").join(&manager).await;
    let id = manager.submit(task([probe(json!({}))]).with(json!({"max_exec_timeout": "500ms"}))).await;

    let failed = manager.done(&id).await;
    assert_fields(&failed, timed_out());
    assert!(millis(&failed["finished_at"]) - millis(&failed["queued_at"]) >= 500);
    assert_eq!(manager.statuses(&id).await, ["IDLE", "QUEUED", "FAILED"]);

    eventually("it is taken off the stream", async || world.redis.messages("dev.app.executor").is_empty()).await;
    let _late = world.executor(APP).setting("concurrency", 1).join(&manager).await;
    manager.run(task([echo(1)])).await;
    assert!(world.records().is_empty());
    assert_eq!(manager.task(&id).await, failed);
}

async fn an_executor_stops_a_stage_that_overruns(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let endless = probe(json!({"wait_for": "never"}));
    let by_task = task([echo(1), endless.clone()]).with(json!({"max_exec_timeout": "1s"}));
    let by_stage = task([echo(1), endless.with(json!({"max_timeout": "500ms"}))]);

    for id in manager.submit_all([by_task, by_stage]).await {
        assert_fields(&manager.done(&id).await, timed_out().with(json!({"result": [1], "stage": 1})));
        assert_eq!(manager.statuses(&id).await, ["IDLE", "QUEUED", "EXECUTED", "FAILED"]);
        world.recorded(&id, 1, Event::Stop, 1).await;
    }
}

async fn the_manager_fails_a_task_that_its_executor_does_not_stop(world: World) {
    let manager = world.manager().start().await;
    let stuck = ScriptedExecutor::join(&world.redis, &manager, APP, "stuck").await;
    let id = manager.submit(task([echo(1)]).with(json!({"max_exec_timeout": "500ms"}))).await;
    let run = stuck.take().await;
    stuck.begin(&run, 0);

    let failed = manager.done(&id).await;
    assert_fields(&failed, timed_out());
    assert_eq!(manager.statuses(&id).await, ["IDLE", "QUEUED", "EXECUTED", "FAILED"]);
    stuck.complete(&run, 0, json!("late"));
    world.redis.heard_by(&manager).await;
    assert_eq!(manager.task(&id).await, failed);
}

async fn a_backlog_behind_busy_executors_fails_nothing(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().setting("concurrency", 1).join(&manager).await;
    let busy = manager.submit(task([probe(json!({"wait_for": "gate"}))])).await;
    world.began(&busy, 0).await;
    manager.submit_all(vec![task([echo(1)]).with(json!({"max_exec_timeout": "1s"})); 60]).await;

    // This one does time out, with twice their allowance, so theirs has passed too.
    let unserved = task([echo(1)]).with(json!({"app_name": "unserved", "max_exec_timeout": "2s"}));
    assert_fields(&manager.run(unserved).await, timed_out());
    assert_eq!(manager.count("FAILED").await, 1);
    world.open("gate");
    manager.counts("FINISHED", 61).await;
}

#[tokio::test]
async fn a_timeout_is_retried_and_each_attempt_has_the_whole_allowance() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let limits = json!({"max_exec_timeout": "500ms", "max_retries": 1, "retry_delay": 0});
    let id = manager.submit(task([stage("sleep", json!({"seconds": 3600}))]).with(limits)).await;

    assert_fields(&manager.done(&id).await, timed_out().with(json!({"retries": 1})));
    let history = manager.history(&id).await;
    let [.., queued, _executed, failed] = &history[..] else { panic!("{history:?}") };
    assert!(millis(&failed["at"]) - millis(&queued["at"]) >= 500, "{history:?}");
}

#[tokio::test]
async fn time_spent_paused_does_not_count() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let spec = task([echo(1)]).with(json!({"max_exec_timeout": "1s", "enabled": false}));
    let id = manager.submit(spec).await;
    manager.act(&id, "pause").await.expect(200);
    manager.patch(&format!("/v1/tasks/{id}"), json!({"enabled": true})).await.expect(200);
    manager.gets_past(now() + 1500).await;

    let _executor = world.executor(APP).join(&manager).await;
    assert_eq!(manager.task(&id).await["status"], "PAUSED");
    manager.act(&id, "resume").await.expect(200);
    manager.finished(&id).await;
}
