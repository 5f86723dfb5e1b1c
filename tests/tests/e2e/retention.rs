//! Deleting tasks that are done.

use baton_tests::prelude::*;

on_both_databases!(
    a_purge_deletes_in_batches_with_notifications_and_only_what_it_is_asked,
    retention_spares_what_a_live_task_needs_until_that_is_done,
    a_new_retention_setting_covers_tasks_that_had_ended,
);

fn instant(id: impl ToString) -> Value {
    task([stage("_TIMER_", json!({"timer": 0}))]).with(json!({"id": id.to_string()}))
}

async fn ids(world: &World) -> Vec<String> {
    world.database.query("SELECT id FROM tasks WHERE app_name <> 'markers' ORDER BY id").await.concat()
}

async fn a_purge_deletes_in_batches_with_notifications_and_only_what_it_is_asked(world: World) {
    let manager = world.manager().start().await;
    manager.submit_all((0..1_200).map(|n| instant(n).with(json!({"notify": true})))).await;
    for (id, fields) in [
        ("cancelled", json!({"delay": "1h"})),
        ("cron", json!({"cron": "@yearly"})),
        ("idle", json!({"delay": "1h"})),
        ("other", json!({"app_name": "other"})),
        ("system", json!({"system": true})),
    ] {
        manager.submit(instant(id).with(fields)).await;
    }
    for id in ["cancelled", "cron"] {
        manager.act(id, "cancel").await.expect(200);
    }
    let purge = async |request| manager.post("/v1/purge", request).await.expect(200)["deleted"].take();

    assert_eq!(purge(json!({"older_than": "1h"})).await, 0);
    assert_eq!(purge(json!({"status": "FINISHED", "app_name": APP})).await, 1_200);
    assert_eq!(world.database.count("SELECT count(*) FROM baton_notifications").await, 0);
    assert_eq!(purge(json!({})).await, 2);
    assert_eq!(ids(&world).await, ["cron", "idle", "system"]);
    assert_eq!(manager.count("FINISHED").await, 1);
    manager.post("/v1/purge", json!({"status": "IDLE"})).await.problem(422, &["status"]);
}

async fn retention_spares_what_a_live_task_needs_until_that_is_done(world: World) {
    let manager = world.manager().setting("retention", "100ms").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let live = json!({"id": "live", "next_task": "follower", "depends_on": ["dependency"], "retention": "1h"});
    let subtask = instant("subtask").with(json!({"retention": "100ms"}));
    let stages = [probe(json!({"spawn": [subtask]})), json!({"method": "_MESSAGE_"}), echo("[deps.0]")];
    let dependency = task([echo(7)]).with(json!({"id": "dependency"}));
    manager.submit_all([instant("follower"), instant("plain"), dependency, task(stages).with(live)]).await;
    manager.until("live", "waits for its message", |task| task["waiting_for"] == "a message").await;
    manager.gets_past(now() + 400).await;
    assert_eq!(ids(&world).await, ["follower", "live", "subtask"]);

    manager.post("/v1/tasks/live/message", json!(1)).await.expect(200);
    assert_eq!(manager.finished("live").await["result"][2], 7);
    eventually("the rest are deleted", async || ids(&world).await == ["live"]).await;
}

async fn a_new_retention_setting_covers_tasks_that_had_ended(world: World) {
    let mut manager = world.manager().start().await;
    manager.submit_all([instant("old"), instant("own").with(json!({"retention": "1h"}))]).await;
    manager.process.stop().await;
    let _manager = world.manager().setting("retention", "100ms").start().await;
    eventually("the old task is deleted", async || ids(&world).await == ["own"]).await;
}
