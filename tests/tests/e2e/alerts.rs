//! Alerts, sent to a stand-in for Slack.

use baton_tests::prelude::*;

on_both_databases!(many_failures_give_a_few_messages_through_an_outage_and_a_restart);

fn with_alerts<'a>(world: &'a World, alerts: Value) -> ManagerSetup<'a> {
    world
        .manager()
        .service("NotificationService", json!({"alerts": alerts}))
        .set("public_url", "https://example.com/baton")
}

async fn over(receiver: &Receiver) -> Vec<Received> {
    let is_over =
        |all: &Vec<Received>| all.iter().any(|message| message.status == 200 && message.text.contains("it is over"));
    eventually("an incident is over", async || Some(receiver.received()).filter(is_over)).await
}

async fn many_failures_give_a_few_messages_through_an_outage_and_a_restart(world: World) {
    let (mut slack, fail) = (Receiver::down(), || task([stage("fail", json!({"message": "private"}))]));
    slack.answer(500, &[], "").await;
    let alert = json!({"when": "failed", "apps": [APP], "url": slack.url("/T0/hook-secret"), "format": "slack", "over_after": 2});
    let mut manager = with_alerts(&world, json!([alert])).start().await;
    let _executors =
        [world.executor(APP).patient().join(&manager).await, world.executor("other").patient().join(&manager).await];
    manager
        .finished(
            &manager
                .submit(task([probe(json!({"fail_times": 1}))]).with(json!({"max_retries": 1, "retry_delay": 0})))
                .await,
        )
        .await;
    manager.run(fail().with(json!({"app_name": "other"}))).await;
    manager.submit_all((0..1_000).map(|_| fail())).await;
    manager.counts("FAILED", 1_001).await;
    assert_contains(&manager.get("/metrics").await.text, "baton_manager_failures_total{app=\"app\"} 1000\n");
    slack.answered(500, 1).await;
    assert!(!manager.process.logged("send an alert").await.contains("hook-secret"));
    manager.restart().await;
    slack.answer(200, &[], "ok").await;

    let taken = Vec::from_iter(over(&slack).await.into_iter().filter(|message| message.status == 200));
    let texts = Vec::from_iter(taken.iter().map(|message| message.json["text"].as_str().unwrap()));
    assert_eq!((texts.len(), &*taken[0].path), (2, "/T0/hook-secret"), "{texts:?}");
    assert_contains(
        texts[0],
        "manager_app (dev): 1000 tasks failed for good.\n• <https://example.com/baton/errors?app_name=app&amp;",
    );
    assert!(texts[1].contains("In all, 1000 tasks") && !texts.concat().contains("private"), "{texts:?}");
    let link = texts[0].split(['<', '|']).nth(1).unwrap().replace("&amp;", "&");
    assert_contains(&manager.get(link.strip_prefix("https://example.com").unwrap()).await.text, "1,000");
}

#[tokio::test]
async fn stuck_tasks_and_missed_schedules_are_told_until_they_run() {
    let (world, mut stuck, mut missed) = (World::any().await, Receiver::down(), Receiver::down());
    stuck.answer(200, &[], "").await;
    missed.answer(200, &[], "").await;
    let alert =
        |when, to: &Receiver| json!({"when": when, "url": to.url("/"), "format": "json", "after": 1, "over_after": 1});
    let manager = with_alerts(&world, json!([alert("stuck", &stuck), alert("schedule_missed", &missed)])).start().await;
    manager.put("/v1/apps/resting", json!({"paused": true})).await.expect(200);
    let of = |fields| task([echo(1)]).with(fields);
    let nightly = json!({"cron": "0 0 1 1 *", "delay": 0});
    let held = [
        json!({"app_name": "resting"}),
        json!({"delay": "1h"}),
        nightly.clone().with(json!({"enabled": false})),
        json!({"cron": "0 0 1 1 *"}),
    ];
    manager.submit_all(held.into_iter().chain([nightly, json!({})]).map(of)).await;
    for (receiver, when, count) in [(&stuck, "stuck", 2), (&missed, "schedule_missed", 1)] {
        let first = receiver.answered(200, 1).await.remove(0).json;
        assert_fields(&first, json!({"when": when, "state": "began", "count": count}));
        assert_eq!(column(&first["apps"], "app_name"), json!([APP]));
        assert_eq!(
            manager
                .get(first["apps"][0]["url"].as_str().unwrap().strip_prefix("https://example.com").unwrap())
                .await
                .status,
            200
        );
    }
    let _executor = world.executor(APP).patient().join(&manager).await;
    for receiver in [&stuck, &missed] {
        assert_eq!(over(receiver).await.pop().unwrap().json["state"], "over");
    }
}

#[tokio::test]
async fn a_time_that_passed_while_no_manager_ran_is_told() {
    let (world, mut receiver) = (World::any().await, Receiver::down());
    receiver.answer(200, &[], "").await;
    let setup = || with_alerts(&world, json!([{"when": "schedule_missed", "url": receiver.url("/"), "after": "10m"}]));
    let mut manager = setup().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([echo(1)]).with(json!({"cron": "0 0 1 1 *", "delay": "1h"}))).await;
    manager.process.stop().await;
    world.database.query("UPDATE tasks SET due = due - 7200000, wake_at = wake_at - 7200000").await;
    let manager = setup().start().await;
    assert_contains(&receiver.answered(200, 1).await[0].text, "1 schedule missed a time by over 10m");
    eventually("it has run", async || manager.list(&format!("/v1/tasks/{id}/runs"), "runs").await.len() == 1).await;
}
