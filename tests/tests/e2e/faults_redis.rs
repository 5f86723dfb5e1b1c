//! Redis restarts, forgets, goes back in time, fills up and vanishes.

use std::{collections::HashMap, time::Instant};

use baton_tests::prelude::*;

use crate::faults::*;

const TASK_STREAM: &str = "dev.app.executor";

/// Lets a second pass, and asserts that the daemons did not spend it calling Redis in a tight loop.
async fn assert_no_hot_loop(redis: &RedisServer) {
    let start = Instant::now();
    redis.query::<()>(&["CONFIG", "RESETSTAT"]);
    tokio::time::sleep(Duration::from_secs(1)).await;
    let stats: redis::InfoDict = redis.query(&["INFO", "stats"]);
    let calls = ["total_commands_processed", "total_error_replies"].map(|name| stats.get::<f64>(name).unwrap());
    assert!(calls.iter().sum::<f64>() < 500.0 * start.elapsed().as_secs_f64(), "{calls:?}");
}

#[tokio::test]
async fn work_goes_on_through_restarts_and_dropped_connections() {
    let mut world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    let mut ids = Vec::new();
    for round in 0..6 {
        ids.extend(load(&manager, 40).await);
        work_goes_on(&world).await;
        if round % 3 == 2 {
            world.redis.restart().await;
        } else {
            assert!(world.redis.query::<u32>(&["CLIENT", "KILL", "TYPE", "normal"]) > 0);
        }
    }
    all_finish(&world, &manager, &ids).await;
    assert_no_stage_ran_twice(&world);
    [&manager.process, &executor].into_iter().for_each(assert_no_flood);
}

#[tokio::test]
async fn submissions_are_accepted_while_redis_is_down_and_nobody_is_expelled_for_it() {
    let mut world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).setting("ping_interval", "700ms").join(&manager).await;
    let running = manager.submit(gated("gate")).await;
    world.began(&running, 1).await;
    world.redis.kill();
    let ids = load(&manager, 10).await;
    // The outage lasts longer than the ping limit.
    tokio::time::sleep(Duration::from_secs(3)).await;
    world.redis.restart().await;

    all_finish(&world, &manager, &ids).await;
    world.open("gate");
    assert_fields(&manager.finished(&running).await, json!({"attempt": 1, "restarts": 0}));
    [&manager.process, &executor].into_iter().for_each(assert_no_flood);
}

#[tokio::test]
async fn queued_tasks_are_sent_again_when_their_stream_or_group_is_lost() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().setting("concurrency", 1).join(&manager).await;
    let losses: [&[&str]; 4] = [
        &["FLUSHALL"],
        &["DEL", TASK_STREAM],
        &["XGROUP", "DESTROY", TASK_STREAM, APP],
        &["XTRIM", TASK_STREAM, "MAXLEN", "0"],
    ];
    for loss in losses {
        let running = manager.submit(gated(loss[0])).await;
        world.began(&running, 1).await;
        let queued = manager.submit(task([probe(json!({}))])).await;
        let is_on_stream = async || world.redis.messages(TASK_STREAM).iter().any(|m| m["params"]["task_id"] == queued);
        eventually("the task is on its stream", is_on_stream).await;
        world.redis.query::<()>(loss);
        world.open(loss[0]);
        all_finish(&world, &manager, &[running, queued]).await;
    }
    assert_no_stage_ran_twice(&world);
    assert_no_hot_loop(&world.redis).await;
    [&manager.process, &executor].into_iter().for_each(assert_no_flood);
}

#[tokio::test]
async fn reports_that_redis_loses_are_sent_again_by_their_executor() {
    let world = World::any().await;
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("ping_interval", "1s").join(&manager).await;
    let id = manager.submit(gated("gate")).await;
    manager.until(&id, "is at its second stage", |task| task["stage"] == 1).await;
    manager.process.kill();
    world.open("gate");
    let is_last = |message: &Value| message["method"] == "write_stage" && message["params"]["stage"] == 2;
    eventually("the last report is in Redis", async || world.redis.messages(MANAGER_STREAM).iter().any(is_last)).await;
    world.redis.flush();

    manager.restart().await;
    all_finish(&world, &manager, &[id]).await;
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn entries_that_are_delivered_again_change_nothing() {
    let mut world = World::any().await;
    let mut manager = world.manager().start().await;
    let spawner = probe(json!({"spawn": [task([probe(json!({}))])]}));
    let reported = manager.submit(task([spawner])).await;
    eventually("the task is on its stream", async || !world.redis.messages(TASK_STREAM).is_empty()).await;
    let dispatched = world.redis.messages(TASK_STREAM).remove(0);
    manager.process.kill();
    let _executor = world.executor(APP).patient().spawn();
    let has_report = async || world.redis.messages(MANAGER_STREAM).iter().any(|m| m["method"] == "write_stage");
    eventually("the report is in Redis", has_report).await;
    world.redis.send(MANAGER_STREAM, "create_task", task([echo("with no id")]));
    // All that a replica which lags would have: the dispatch, the report and the submission.
    world.redis.query::<()>(&["SAVE"]);
    manager.restart().await;
    manager.counts("FINISHED", 3).await;
    let rows = "SELECT id, status, result, state FROM tasks WHERE app_name = 'app' ORDER BY id";
    let before = world.database.query(rows).await;

    world.redis.restart().await;
    world.redis.send_text(TASK_STREAM, &dispatched.to_string());
    let is_handled = async || world.redis.try_query::<u32>(&["XLEN", TASK_STREAM]).is_ok_and(|length| length == 0);
    eventually("the executor has taken the old dispatch", is_handled).await;
    manager.finished(&manager.submit(task([echo(1)]).with(json!({"id": "~later"}))).await).await;
    world.redis.heard_by(&manager).await;
    assert_eq!(world.database.query(rows).await.split_last().unwrap().1, before);
    assert_eq!(manager.task(&reported).await["attempt"], 1);
}

#[tokio::test]
async fn connections_that_die_in_silence_are_replaced() {
    let world = World::any().await;
    let proxy = Proxy::to(&world.redis.url);
    let manager = world.manager().set("redis_url", &proxy.url).start().await;
    let _executor = world.executor(APP).patient().set("redis_url", &proxy.url).join(&manager).await;
    let mut ids = load(&manager, 40).await;
    work_goes_on(&world).await;
    proxy.black_hole();

    ids.extend(load(&manager, 5).await);
    all_finish(&world, &manager, &ids).await;
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn no_connection_that_blocks_on_a_read_is_also_written_to() {
    let world = World::any().await;
    let mut monitor = world.redis.connect().unwrap();
    redis::cmd("MONITOR").exec(&mut monitor).unwrap();
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    all_finish(&world, &manager, &load(&manager, 5).await).await;
    world.redis.query::<String>(&["ECHO", "the end"]);

    let mut uses = HashMap::<String, (bool, bool)>::new();
    let lines = std::iter::repeat_with(|| redis::from_redis_value::<String>(monitor.recv_response().unwrap()).unwrap());
    for line in lines.take_while(|line| !line.contains("the end")) {
        let (blocks, adds) = uses.entry(line.split(['[', ']']).nth(1).unwrap().to_owned()).or_default();
        *blocks |= line.contains("\"BLOCK\"");
        *adds |= line.contains("\"XADD\"");
    }
    let has = |kind| uses.values().any(|used| *used == kind);
    assert!(has((true, false)) && has((false, true)) && !has((true, true)), "{uses:?}");
}

/// Work stops with an error that names `cause` while Redis refuses writes, and goes on when it takes them again.
async fn outlasts(fault: &[&str], cause: &str, remedy: &[&str]) {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    let running = manager.submit(gated("gate")).await;
    world.began(&running, 1).await;
    world.redis.query::<()>(fault);
    world.open("gate");
    let ids = [load(&manager, 10).await, vec![running]].concat();
    for process in [&manager.process, &executor] {
        process.logged(cause).await;
    }
    assert_no_hot_loop(&world.redis).await;

    world.redis.query::<()>(remedy);
    all_finish(&world, &manager, &ids).await;
    assert_no_stage_ran_twice(&world);
    [&manager.process, &executor].into_iter().for_each(assert_no_flood);
}

#[tokio::test]
async fn work_resumes_when_a_full_redis_has_room() {
    outlasts(&["CONFIG", "SET", "maxmemory", "1"], "maxmemory", &["CONFIG", "SET", "maxmemory", "0"]).await;
}

#[tokio::test]
async fn work_resumes_when_a_demoted_redis_is_promoted_again() {
    let nobody = Port::reserve();
    outlasts(&["REPLICAOF", "127.0.0.1", &nobody.to_string()], "read only", &["REPLICAOF", "NO", "ONE"]).await;
}

#[tokio::test]
async fn garbage_on_a_stream_is_logged_counted_and_dropped() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    let inbox = format!("{TASK_STREAM}.{}", executor.id().await);
    for stream in [MANAGER_STREAM, TASK_STREAM, &inbox] {
        world.redis.send(stream, "no_such_method", json!({}));
        world.redis.send(stream, "write_stage", json!({"attempt": "many"}));
        world.redis.send_text(stream, &"[".repeat(100_000));
        world.redis.query::<String>(&["XADD", stream, "*", "other", "field"]);
        redis::cmd("XADD").arg((stream, "*", "rpc", b"\xff\0")).exec(&mut world.redis.connect().unwrap()).unwrap();
    }

    all_finish(&world, &manager, &load(&manager, 3).await).await;
    manager.process.logged("dropped=5").await;
    for process in [&manager.process, &executor] {
        process.logged("no_such_method").await;
    }
    for stream in [MANAGER_STREAM, TASK_STREAM, &inbox] {
        eventually("the garbage is gone", async || world.redis.query::<u32>(&["XLEN", stream]) == 0).await;
    }
}
