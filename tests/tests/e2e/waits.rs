//! Timers, messages, conditions, and stages in other applications.

use baton_tests::prelude::*;

on_both_databases!(
    a_timer_holds_no_slot_and_outlives_the_manager,
    messages_are_kept_in_order_until_their_stages,
    a_wait_for_a_message_can_time_out,
    a_condition_skips_its_stage_unless_it_holds,
    a_stage_can_run_in_another_application,
);

fn message() -> Value {
    json!({"method": "_MESSAGE_"})
}

async fn a_timer_holds_no_slot_and_outlives_the_manager(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 1).patient().join(&manager).await;
    let timed = |timer: &str| {
        let stages = [probe(json!({})), stage("_TIMER_", json!({"timer": "[kws.timer]"})), probe(json!({}))];
        task(stages).with(json!({"kws": {"timer": timer}}))
    };
    let long = manager.submit(timed("1h")).await;
    assert_contains(manager.reaches(&long, "WAITING").await["waiting_for"].as_str().unwrap(), "timer");
    let short = manager.submit(timed("2s")).await;
    manager.until(&short, "is past its first stage", |task| task["stage"] != 0).await;
    manager.restart().await;

    assert_eq!(manager.finished(&short).await["result"][1], Value::Null);
    let waited = world.began(&short, 2).await.at - world.recorded(&short, 0, Event::End, 1).await.at;
    assert!(waited >= 1_950, "it waited only {waited} ms");
    assert_fields(&manager.task(&long).await, json!({"status": "WAITING", "stage": 1}));
}

async fn messages_are_kept_in_order_until_their_stages(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let stages = [probe(json!({"wait_for": "gate"})), message(), message(), message(), echo(["[1.n]", "[2]", "[3]"])];
    let id = manager.submit(task(stages)).await;
    let path = format!("/v1/tasks/{id}/message");
    for early in [json!({"n": 1}), Value::Null] {
        manager.post(&path, early).await.expect(200);
    }
    manager.restart().await;
    world.open("gate");

    let waiting = manager.until(&id, "waits for the third", |task| task["stage"] == 3).await;
    assert_fields(&waiting, json!({"status": "WAITING", "waiting_for": "a message"}));
    manager.post(&path, json!("late")).await.expect(200);
    assert_eq!(manager.finished(&id).await["result"][4], json!([1, null, "late"]));
    manager.post(&path, json!("too late")).await.problem(409, &["FINISHED"]);
}

async fn a_wait_for_a_message_can_time_out(world: World) {
    let manager = world.manager().start().await;
    let unbounded = manager.submit(task([message()]).with(json!({"max_exec_timeout": 0.1}))).await;
    let bounded = manager.run(task([message().with(json!({"max_timeout": 0.5}))])).await;
    assert_fields(&bounded, json!({"status": "FAILED", "exit_code": 130, "error": {"type": "timeout", "stage": 0}}));
    assert_eq!(manager.task(&unbounded).await["status"], "WAITING");
}

async fn a_condition_skips_its_stage_unless_it_holds(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("data", json!({"zone": "eu"})).patient().join(&manager).await;
    let cases = [
        (json!({"0.total": {"gt": 100}, "0.items.price": {"agg": {"max": {"lt": 50}}}}), true),
        (json!({"0.total": {"gt": 100}, "kws.mode": "slow"}), false),
        (json!([{"kws.mode": "slow"}, {"0.total": {"ge": "[kws.least]"}}]), true),
        (json!({"0.missing": null, "0.items": {"agg": {"len": 2}}}), true),
        (json!({"0.items.price": {"agg": {"sum": {"ne": 60}}}}), false),
        (json!({"kws.mode": {"in": ["fast", "safe"], "like": "f%t", "match": "^fa"}}), true),
        (json!({"0.items.price": {"not": {"has": 20}}}), false),
        (json!({"0.total": {"agg": {"all": {"gt": 1000}}}}), false),
        (json!({"executor.zone": "eu"}), true),
        (json!({"executor.zone": "us"}), false),
    ];
    let order = echo(json!({"total": 120, "items": [{"price": 20}, {"price": 40}]}));
    let guarded = cases.iter().map(|(condition, _)| echo("ran").with(json!({"condition": condition})));
    let skipped_wait = message().with(json!({"condition": {"kws.mode": "slow"}}));
    let stages = [order].into_iter().chain(guarded).chain([skipped_wait]);
    let id = manager.submit(task(stages).with(json!({"kws": {"mode": "fast", "least": 120}}))).await;

    let results = manager.finished(&id).await["result"].take();
    for (index, (condition, holds)) in cases.iter().enumerate() {
        assert_eq!(results[index + 1], json!(holds.then_some("ran")), "{condition}");
    }
}

async fn a_stage_can_run_in_another_application(world: World) {
    let manager = world.manager().start().await;
    let home = world.executor(APP).patient().join(&manager).await;
    let away = world.executor("away").patient().join(&manager).await;
    let stages = [probe(json!({})), probe(json!({})).with(json!({"app_name": "away"})), probe(json!({}))];
    let task = manager.run(task(stages)).await;
    assert_eq!(column(&task["result"], "pid"), json!([home.pid(), away.pid(), home.pid()]));
    assert_fields(&task, json!({"app_name": APP, "attempt": 3, "restarts": 0}));
}

#[tokio::test]
async fn a_workflow_that_cannot_work_is_refused_with_its_place() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let guarded = |condition| task([echo(1), echo(2).with(json!({"condition": condition}))]);
    let after = |id: &str, other: &str| task([echo(1)]).with(json!({"id": id, "depends_on": [other]}));
    let map = |commands| task([stage("_MAP_", json!({"items": [1], "commands": commands}))]);
    for (body, parts) in [
        (guarded(json!({"0.a": {"gte": 1}})), ["commands[1].condition", "gte"]),
        (guarded(json!({"0.a": {"match": "("}})), ["commands[1].condition", "regular expression"]),
        (guarded(json!({"1.a": 1})), ["commands[1].condition", "stage"]),
        (task([echo("[1]"), echo(2)]), ["commands[0].params", "[1]"]),
        (map(json!([echo("[0]")])), ["commands[0].params.commands[0].params", "[0]"]),
        (task([stage("_TIMER_", json!({"timer": "soon"}))]), ["commands[0].params.timer", "soon"]),
        (task([echo(1)]).with(json!({"on_failure": {"commands": []}})), ["on_failure.commands", "stage"]),
        (task([echo(1)]).with(json!({"on_success": {"type": "nope"}})), ["on_success.type", "nope"]),
        (json!([task([echo(1)]), after("a", "nobody")]), ["[1].depends_on", "nobody"]),
        (json!([after("a", "b"), after("b", "c"), after("c", "a")]), ["].depends_on", "cycle"]),
    ] {
        manager.post("/v1/tasks", body).await.problem(422, &parts);
    }
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 0);
}

#[tokio::test]
async fn a_users_hold_counts_towards_no_wait() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let unrouted = json!({"commands": [{"method": "later"}], "max_exec_timeout": 2});
    let disabled = manager.submit(unrouted.clone().with(json!({"enabled": false}))).await;
    let paused = manager.submit_all([unrouted, task([message().with(json!({"max_timeout": 2}))])]).await;
    for id in &paused {
        manager.act(id, "pause").await.expect(200);
    }
    manager.gets_past(now() + 2_500).await;
    for (id, status) in paused.iter().zip(["IDLE", "WAITING"]) {
        assert_eq!(manager.act(id, "resume").await.expect(200)["status"], status);
    }
    assert_eq!(
        manager.patch(&format!("/v1/tasks/{disabled}"), json!({"enabled": true})).await.expect(200)["status"],
        "IDLE"
    );
}

#[tokio::test]
async fn a_reset_drops_unread_messages() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let id = manager.submit(task([message()]).with(json!({"delay": "1h"}))).await;
    manager.post(&format!("/v1/tasks/{id}/message"), json!("stale")).await.expect(200);
    assert_eq!(manager.act(&id, "reset").await.expect(200)["status"], "WAITING");
}
