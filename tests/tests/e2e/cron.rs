//! Tasks that repeat.

use baton_tests::prelude::*;

const EVERY_SECOND: &str = "* * * * * *";

on_both_databases!(
    each_run_has_a_new_job_and_runs_never_overlap,
    a_cron_task_returns_to_idle_with_its_last_result,
    a_cron_task_returns_to_idle_when_its_retries_run_out,
    times_missed_in_an_outage_give_one_run,
    a_disabled_cron_task_is_not_restarted,
);

/// It is due now, and then not for a long time.
fn leap_days(stages: impl IntoIterator<Item = Value>) -> Value {
    task(stages).with(json!({"cron": "0 0 29 2 *", "next_run": 1}))
}

async fn rests_after_a_run(manager: &Api, id: &str) -> Value {
    manager.until(id, "is IDLE after a run", |task| task["status"] == "IDLE" && task["finished_at"].is_string()).await
}

async fn each_run_has_a_new_job_and_runs_never_overlap(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([probe(json!({"wait_for": "gate"}))]).with(json!({"cron": EVERY_SECOND}))).await;
    let first = world.began(&id, 0).await;
    manager.gets_past(first.at + 1100).await;
    assert_eq!(world.stages_begun(&id), [0]);

    world.open("gate");
    let second = world.recorded(&id, 0, Event::Begin, 2).await;
    assert!(second.job != first.job && second.key != first.key && second.attempt > first.attempt, "{second:?}");
    assert_eq!(manager.statuses(&id).await[..6].join(" "), "IDLE QUEUED EXECUTED FINISHED IDLE QUEUED");
}

async fn a_cron_task_returns_to_idle_with_its_last_result(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let id = manager.submit(leap_days([echo("a"), probe(json!({"returns": "b"}))]).with(json!({"retention": 0}))).await;

    let task = rests_after_a_run(&manager, &id).await;
    assert_fields(&task, json!({"done": false, "stage": 0, "result": ["a", "b"]}));
    assert_contains(task["next_run"].as_str().unwrap(), "-02-29T00:00:00Z");
    assert_ne!(task["job_id"], world.began(&id, 1).await.job);
}

async fn a_cron_task_returns_to_idle_when_its_retries_run_out(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let failing = leap_days([echo(1), stage("fail", json!({}))]).with(json!({"max_retries": 1, "retry_delay": 0}));
    let id = manager.submit(failing).await;

    assert_fields(&rests_after_a_run(&manager, &id).await, json!({"done": false, "stage": 0, "retries": 0}));
    assert_eq!(manager.statuses(&id).await.join(" "), "IDLE QUEUED EXECUTED FAILED QUEUED EXECUTED FAILED IDLE");
}

async fn times_missed_in_an_outage_give_one_run(world: World) {
    let mut manager = world.manager().start().await;
    let id = manager.submit(task([probe(json!({}))]).with(json!({"cron": EVERY_SECOND}))).await;
    manager.process.stop().await;
    let back = now() + 3000;
    eventually("three times have been missed", async || now() > back).await;
    manager.restart().await;
    let _executor = world.executor(APP).patient().spawn();

    // To catch up, it would have to run twice within one second.
    world.recorded(&id, 0, Event::Begin, 3).await;
    let seconds = Vec::from_iter(world.records_of(&id, Event::Begin).iter().map(|record| record.at / 1000));
    assert!(seconds.is_sorted_by(|a, b| a < b), "{seconds:?}");
}

async fn a_disabled_cron_task_is_not_restarted(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let repeating = task([probe(json!({"wait_for": "gate"}))]).with(json!({"cron": EVERY_SECOND, "delay": 0}));
    let id = manager.submit(repeating).await;
    let path = format!("/v1/tasks/{id}");
    manager.reaches(&id, "EXECUTED").await;
    manager.patch(&path, json!({"enabled": false})).await.expect(200);
    world.open("gate");

    let ended = manager.reaches(&id, "FINISHED").await;
    manager.gets_past(millis(&ended["finished_at"]) + 1100).await;
    assert_eq!(manager.statuses(&id).await, ["IDLE", "QUEUED", "EXECUTED", "FINISHED"]);
    manager.patch(&path, json!({"enabled": true})).await.expect(200);
    world.recorded(&id, 0, Event::Begin, 2).await;
}

#[tokio::test]
async fn a_new_cron_task_first_runs_at_its_next_time_in_its_zone() {
    const DAY: i64 = 86_400_000;
    const HOUR: i64 = DAY / 24;
    let world = World::any().await;
    let manager = world.manager().start().await;
    // The first of January 1970 was a Thursday.
    for (cron, timezone, period, offset) in [
        ("@daily", "UTC", DAY, 0),
        ("30 9 * * *", "Asia/Kolkata", DAY, 4 * HOUR),
        ("15 0 6 * * *", "UTC", DAY, 6 * HOUR + 15_000),
        ("0 0 * * 0", "UTC", 7 * DAY, 3 * DAY),
        ("0 0 * * 7", "UTC", 7 * DAY, 3 * DAY),
    ] {
        let spec = task([echo(1)]).with(json!({"cron": cron, "timezone": timezone}));
        let task = manager.post("/v1/tasks", spec).await.expect(201);
        let (created, next) = (millis(&task["created_at"]), millis(&task["next_run"]));
        assert_eq!((&task["status"], next % period), (&json!("IDLE"), offset), "{cron}");
        assert!((1..=period).contains(&(next - created)), "{task}");
    }
}
