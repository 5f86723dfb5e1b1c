//! Notifications, webhooks and the event stream.

use std::collections::BTreeSet;

use baton_client::{Client, EventFilter};
use baton_tests::prelude::*;

const SECRET: &str = "whsec_YmF0b24tdGVzdHMtb25seS0wMTIzNDU2Nzg5YWJjZGVm";

on_both_databases!(
    each_ended_run_gives_one_notification,
    a_receiver_in_trouble_delays_no_task_and_gets_its_notifications_later,
    every_change_of_status_is_an_event,
);

fn notifying(stage: Value, user: &str) -> Value {
    task([stage]).with(json!({"notify": true, "user_id": user}))
}

async fn each_ended_run_gives_one_notification(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let list = async |query: &str| json!(manager.list(&format!("/v1/notifications?{query}"), "notifications").await);
    manager.run(task([echo("silent")])).await;
    let fails = notifying(stage("fail", json!({"message": "no"})), "u2");
    manager.run(fails.with(json!({"max_retries": 2, "retry_delay": 0}))).await;
    let id = manager.submit(notifying(echo(5), "u1")).await;
    let first = manager.finished(&id).await;
    manager.act(&id, "reset").await.expect(200);
    let second = manager.finished(&id).await;

    assert_eq!(column(&list("").await, "status"), json!(["FINISHED", "FINISHED", "FAILED"]));
    assert_eq!(column(&list(&format!("task_id={id}")).await, "job_id"), json!([second["job_id"], first["job_id"]]));
    let failure = list("user_id=u2").await[0].take();
    assert_fields(&failure, json!({"exit_code": 1, "error": {"message": "no"}, "read": false}));
    manager.post(&format!("/v1/notifications/{}/read", id_of(&failure)), json!({})).await.expect(200);
    assert_eq!(column(&list("unread=true").await, "result"), json!([5, 5]));
    assert_eq!(list("user_id=u2").await[0]["read"], true);
}

async fn a_receiver_in_trouble_delays_no_task_and_gets_its_notifications_later(world: World) {
    let (mut troubled, mut healthy) = (Receiver::down(), Receiver::down());
    healthy.answer(204, &[], "").await;
    let webhooks = [&troubled, &healthy].map(|receiver| json!({"url": receiver.url("/hook/key"), "secret": SECRET}));
    let mut manager = world.manager().service("NotificationService", json!({"webhooks": webhooks})).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let mut ids = BTreeSet::new();
    // Down, then failing, then never answering.
    for status in [None, Some(500), Some(0)] {
        if let Some(status) = status {
            troubled.answer(status, &[], "").await;
            troubled.answered(status, 1).await;
        }
        ids.insert(id_of(&manager.run(notifying(echo("é"), "u1")).await).to_owned());
        healthy.answered(204, ids.len()).await;
    }
    assert!(!manager.process.log().contains("/hook/key"), "a webhook's path is in the log");
    manager.process.kill();
    troubled.answer(200, &[], "").await;
    manager.restart().await;

    let (verifier, deliveries) = (standardwebhooks::Webhook::new(SECRET).unwrap(), troubled.answered(200, 3).await);
    for delivery in &deliveries {
        verifier.verify(delivery.text.as_bytes(), &delivery.headers).unwrap();
        assert!(verifier.verify(delivery.text.replace('é', "e").as_bytes(), &delivery.headers).is_err());
        assert_fields(&delivery.json, json!({"type": "task.finished", "data": {"result": "é", "user_id": "u1"}}));
    }
    let told = deliveries.iter().map(|delivery| delivery.json["data"]["task_id"].as_str().unwrap().to_owned());
    assert_eq!(told.collect::<BTreeSet<_>>(), ids);
    let message_ids = BTreeSet::from_iter(troubled.received().iter().map(|sent| sent.headers["webhook-id"].clone()));
    assert_eq!(message_ids.len(), 3, "a repeat has the id of the first try");
    let owed = async || world.database.count("SELECT count(*) FROM baton_deliveries").await;
    eventually("nothing more is owed", async || owed().await == 0).await;
}

async fn every_change_of_status_is_an_event(world: World) {
    let (leader, standby) = (world.manager().start().await, world.manager().start().await);
    let _executor = world.executor(APP).patient().join(&standby).await;
    for manager in [&leader, &standby] {
        let mut events = Client::new(&manager.url).unwrap().events(&EventFilter::default()).await.unwrap();
        let flaky = task([probe(json!({"fail_times": 1}))]).with(json!({"max_retries": 1, "retry_delay": 0}));
        let (id, mut seen) = (leader.submit(flaky).await, Vec::new());
        loop {
            let Some(baton_client::Event::Status(change)) = events.next().await.unwrap() else { panic!("a gap") };
            if change.task_id.as_str() == id {
                seen.push(change.status.to_string());
                if change.done {
                    break;
                }
            }
        }
        assert_eq!(seen, leader.statuses(&id).await);
    }
}

#[tokio::test]
async fn a_slow_reader_is_told_what_it_missed_and_slows_nobody() {
    let world = World::any().await;
    let manager = world.manager().setting("lease", "30s").start().await;
    let mut events = Client::new(&manager.url).unwrap().events(&EventFilter::default()).await.unwrap();
    // Long ids fill the sockets' buffers, and each further commit then takes one of the feed's 512 places.
    let idle = |n: usize| task([echo(1)]).with(json!({"id": format!("{n:0>250}"), "delay": "1h"}));
    for batch in 0..6 {
        manager.submit_all((batch * 5_000..(batch + 1) * 5_000).map(idle)).await;
    }
    for n in 30_000..30_700 {
        manager.submit(idle(n)).await;
    }

    let (mut read, mut missed) = (0, 0);
    while read + missed < 30_700 {
        match events.next().await.unwrap().unwrap() {
            baton_client::Event::Missed(count) => missed += count,
            _ => read += 1,
        }
    }
    assert!(missed > 0 && read + missed == 30_700, "{read} read, {missed} missed");
}
