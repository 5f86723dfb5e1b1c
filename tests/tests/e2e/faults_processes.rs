//! Executors and managers that are busy, frozen or killed at the worst moment.

use baton_tests::prelude::*;

use crate::faults::*;

#[tokio::test]
async fn a_stage_that_outlasts_every_internal_timeout_runs_once() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("ping_interval", "2s").setting("concurrency", 1).join(&manager).await;
    // Past the lease, the ping limit and the routine audit of the stream, on which the second task waits meanwhile.
    let ids = manager.submit_all([json!({"sleep": "12s"}), json!({})].map(|script| task([probe(script)]))).await;
    all_finish(&world, &manager, &ids).await;
    for id in &ids {
        assert_eq!(manager.statuses(id).await.join(" "), "IDLE QUEUED EXECUTED FINISHED");
    }
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn an_executor_whose_handlers_hold_every_thread_is_not_expelled() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("ping_interval", "700ms").join(&manager).await;
    let mut ids = Vec::new();
    for script in [json!({"spin_until": "gate"}), json!({"block_until": "gate"})] {
        let id = manager.submit(task([probe(script)])).await;
        world.began(&id, 0).await;
        ids.push(id);
    }
    silence_is_judged(&world, &manager, 1.0).await;
    world.open("gate");
    for id in ids {
        assert_fields(&manager.finished(&id).await, json!({"attempt": 1, "restarts": 0}));
    }
}

#[tokio::test]
async fn a_frozen_executor_is_expelled_and_on_waking_drops_its_tasks_and_serves_again() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut frozen = world.executor(APP).setting("ping_interval", "700ms").join(&manager).await;
    let (ended, endless) = (manager.submit(gated("gate")).await, manager.submit(gated("later")).await);
    for id in [&ended, &endless] {
        manager.until(id, "is at its second stage", |task| task["stage"] == 1).await;
        world.began(id, 1).await;
    }
    frozen.signal(Signal::STOP);
    let mut heir = world.executor(APP).patient().setting("shutdown_grace", 0).join(&manager).await;
    world.open("gate");
    let before = manager.finished(&ended).await;
    assert_eq!([0, 1, 2].map(|stage| &before["result"][stage]["pid"]), [frozen.pid(), heir.pid(), heir.pid()]);
    world.recorded(&endless, 1, Event::Begin, 2).await;

    frozen.signal(Signal::CONT);
    assert_eq!(world.recorded(&endless, 1, Event::Stop, 1).await.pid, frozen.pid());
    heir.stop().await;
    world.open("later");
    assert_eq!(manager.finished(&endless).await["result"][2]["pid"], frozen.pid());
    assert_eq!(manager.task(&ended).await, before);
}

#[tokio::test]
async fn a_task_that_kills_each_executor_fails_after_max_restarts() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let deadly = task([probe(json!({"abort": true}))]).with(json!({"max_restarts": 2, "max_retries": 5}));
    let id = manager.submit(deadly).await;
    for _ in 0..3 {
        assert_eq!(world.executor(APP).spawn().exited().await.code(), None);
    }
    let _survivor = world.executor(APP).patient().spawn();

    let lost = json!({"status": "FAILED", "exit_code": 130, "error": {"type": "executor_lost"}, "retries": 0});
    assert_fields(&manager.done(&id).await, lost);
    all_finish(&world, &manager, &load(&manager, 1).await).await;
    assert_eq!(world.stages_begun(&id), [0, 0, 0]);
}

#[tokio::test]
async fn executors_with_different_group_ids_are_reported_and_each_task_gets_one_result() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut executors = Vec::new();
    for group in ["blue", "green"] {
        let listener = json!({"topic": "executor", "group_id": group});
        executors.push(world.executor(APP).patient().service("RedisListener", listener).join(&manager).await);
    }
    assert_contains(&manager.process.logged("group_id").await, "blue, green");
    assert_contains(&manager.get("/v1/stats").await.expect(200)["apps"][APP]["warning"].to_string(), "blue, green");

    let ids = load(&manager, 40).await;
    all_finish(&world, &manager, &ids).await;
    for id in ids {
        assert_eq!(manager.statuses(&id).await.iter().filter(|status| *status == "FINISHED").count(), 1);
    }
}

async fn an_absent_manager_first_reads_what_was_reported(signal: Signal) {
    const TIMEOUT: Duration = Duration::from_secs(4);
    let world = World::any().await;
    let mut manager = world.manager().start().await;
    let _executor =
        world.executor(APP).setting("ping_interval", "700ms").setting("concurrency", 3).join(&manager).await;
    let long = manager.submit(gated("later")).await;
    manager.reaches(&long, "EXECUTED").await;
    // Two of these run, and the others are queued or not yet sent.
    let short = manager.submit_all(vec![gated("gate").with(json!({"max_exec_timeout": TIMEOUT.as_secs()})); 8]).await;
    world.began(&short[0], 1).await;
    manager.process.signal(signal);
    world.open("gate");
    tokio::time::sleep(TIMEOUT + Duration::from_secs(2)).await;
    if signal == Signal::STOP {
        manager.process.signal(Signal::CONT)
    } else {
        manager.restart().await
    }

    all_finish(&world, &manager, &short).await;
    silence_is_judged(&world, &manager, 0.1).await;
    world.open("later");
    assert_fields(&manager.finished(&long).await, json!({"attempt": 1, "restarts": 0}));
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn a_manager_that_was_down_for_long_expels_and_fails_nothing_wrongly() {
    an_absent_manager_first_reads_what_was_reported(Signal::KILL).await;
}

#[tokio::test]
async fn a_manager_that_was_frozen_for_long_expels_and_fails_nothing_wrongly() {
    an_absent_manager_first_reads_what_was_reported(Signal::STOP).await;
}

on_both_databases!(
    a_manager_killed_between_commit_and_publish_loses_nothing,
    a_manager_killed_between_commit_and_acknowledgement_applies_nothing_twice,
);

/// A manager with a Redis user of its own, from which a test can take a command to stop it just before that step.
async fn manager_with_own_user(world: &World) -> Manager {
    world.redis.query::<()>(&["ACL", "SETUSER", "manager", "on", ">word", "~*", "+@all"]);
    world.manager().set("redis_url", &world.redis.url.replace("//", "//manager:word@")).start().await
}

async fn a_manager_killed_between_commit_and_publish_loses_nothing(world: World) {
    let mut manager = manager_with_own_user(&world).await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    world.redis.query::<()>(&["ACL", "SETUSER", "manager", "-xadd"]);
    let ids = load(&manager, 3).await;
    manager.counts("QUEUED", 3).await;
    manager.process.kill();
    assert!(world.records().is_empty());

    let heir = world.manager().start().await;
    all_finish(&world, &heir, &ids).await;
    assert_no_stage_ran_twice(&world);
}

async fn a_manager_killed_between_commit_and_acknowledgement_applies_nothing_twice(world: World) {
    let mut manager = manager_with_own_user(&world).await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    world.redis.query::<()>(&["ACL", "SETUSER", "manager", "-xdel", "-xack"]);
    world.redis.send(MANAGER_STREAM, "create_task", task([probe(json!({"spawn": [task([probe(json!({}))])]}))]));
    manager.counts("FINISHED", 2).await;
    manager.process.kill();
    let is_left = |method| world.redis.messages(MANAGER_STREAM).iter().any(|message| message["method"] == method);
    assert!(is_left("create_task") && is_left("write_stage"));
    let rows = "SELECT id, status, result, state FROM tasks ORDER BY id";
    let before = world.database.query(rows).await;

    let _heir = world.manager().start().await;
    eventually("the entries are acknowledged", async || !is_left("create_task") && !is_left("write_stage")).await;
    assert_eq!(world.database.query(rows).await, before);
    assert_no_stage_ran_twice(&world);
}
