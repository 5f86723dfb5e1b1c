//! Keys, limits on an application, priority and fair shares, checked against the handlers' own record.

use std::collections::HashSet;

use baton_tests::{prelude::*, probe::Record};
use tokio::task::JoinSet;

use crate::faults::work_goes_on;

on_both_databases!(
    concurrent_submissions_with_one_unique_key_make_one_task,
    keys_and_max_concurrency_hold_across_executors_and_through_crashes,
    a_rate_limit_holds_across_executors_and_a_change_of_manager,
    a_paused_application_starts_nothing_and_times_nothing_out,
);

async fn concurrent_submissions_with_one_unique_key_make_one_task(world: World) {
    let managers = [world.manager().start().await, world.manager().start().await];
    let unique = task([json!({"method": "_MESSAGE_"})]).with(json!({"unique_key": "k"}));
    let submit = |n: usize| {
        let (api, unique) = (managers[n % 2].api.clone(), unique.clone());
        async move { api.post("/v1/tasks", unique).await }
    };
    let replies = JoinSet::from_iter((0..50).map(submit)).join_all().await;
    let with_status = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert_eq!((with_status(201), with_status(200)), (1, 49));
    assert_eq!(HashSet::<_>::from_iter(replies.iter().map(|reply| id_of(&reply.json))).len(), 1);
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 1);

    let first = id_of(&replies[0].json);
    managers[1].act(first, "cancel").await.expect(200);
    assert_ne!(managers[1].submit(unique).await, first);
    managers[0].act(first, "retry").await.problem(409, &["unique_key"]);
}

async fn three_executors(world: &World, manager: &Api) -> Vec<Executor> {
    let mut executors = Vec::new();
    for _ in 0..3 {
        executors.push(world.executor(APP).setting("ping_interval", "1s").join(manager).await);
    }
    executors
}

async fn keys_and_max_concurrency_hold_across_executors_and_through_crashes(world: World) {
    let (mut leader, standby) = (world.manager().start().await, world.manager().start().await);
    let mut executors = three_executors(&world, &leader).await;
    standby.put("/v1/apps/app", json!({"max_concurrency": 5})).await.expect(200);
    // Key 0 is no key, and the others have their own number as their limit.
    let keyed = |n: u32| {
        let key = (!n.is_multiple_of(3))
            .then(|| json!({"concurrency_key": format!("k{}", n % 3), "concurrency_limit": n % 3}));
        task([probe(json!({"sleep": "40ms", "key": n % 3, "n": n}))]).with(key.unwrap_or(json!({})))
    };
    leader.submit_all((0..150).map(keyed)).await;
    // Each limit is reached before the crashes, after which a lost task can keep a permit to the end.
    eventually("twenty have finished", async || leader.count("FINISHED").await >= 20).await;
    work_goes_on(&world).await;
    leader.process.kill();
    work_goes_on(&world).await;
    executors[0].kill();
    standby.counts("FINISHED", 150).await;

    let records = world.records();
    let call = |record: &Record| (record.task.clone(), record.attempt);
    let ended: HashSet<_> = records.iter().filter(|record| record.event != Event::Begin).map(call).collect();
    let with_key = |key: Option<u32>| {
        let chosen = records.iter().filter(|record| key.is_none_or(|key| record.params["key"] == key));
        let chosen: HashSet<_> = chosen.map(call).filter(|call| ended.contains(call)).collect();
        Vec::from_iter(records.iter().filter(|record| chosen.contains(&call(record))))
    };
    assert_eq!([Some(1), Some(2), None].map(|key| most_at_once(with_key(key))), [1, 2, 5]);
    let order = Vec::from_iter(with_key(Some(1)).iter().filter_map(|record| record.params["n"].as_u64()));
    assert!(order.is_sorted(), "{order:?}");
}

async fn a_rate_limit_holds_across_executors_and_a_change_of_manager(world: World) {
    let (mut leader, standby) = (world.manager().start().await, world.manager().start().await);
    let _executors = three_executors(&world, &leader).await;
    leader.put("/v1/apps/app", json!({"rate_limit": {"count": 5, "per": "1s"}})).await.expect(200);
    leader.submit_all(vec![task([probe(json!({}))]); 20]).await;
    eventually("five tasks have run", async || world.records().len() >= 10).await;
    leader.process.kill();
    standby.counts("FINISHED", 20).await;

    let begun = world.records().into_iter().filter(|record| record.event == Event::Begin);
    let mut starts = Vec::from_iter(begun.map(|record| record.at));
    starts.sort_unstable();
    // A handler begins a moment after its executor has said so, and on a loaded machine that can be a long moment.
    assert!(starts.windows(6).all(|run| run[5] - run[0] >= 700), "{starts:?}");
}

async fn a_paused_application_starts_nothing_and_times_nothing_out(world: World) {
    let mut manager = world.manager().start().await;
    let queued = manager.submit(task([probe(json!({}))])).await;
    manager.put("/v1/apps/app", json!({"paused": true})).await.expect(200);
    let hasty = manager.submit(task([echo(1)]).with(json!({"max_exec_timeout": 0.5}))).await;
    eventually("the stream is empty", async || world.redis.messages("dev.app.executor").is_empty()).await;
    manager.restart().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.gets_past(now() + 700).await;
    assert_eq!((manager.count("IDLE").await, world.records().len()), (2, 0));
    assert_eq!(manager.get("/v1/apps/app").await.expect(200)["paused"], true);

    manager.put("/v1/apps/app", json!({"max_concurrency": 0})).await.problem(422, &["max_concurrency"]);
    manager.put("/v1/apps/app", json!({})).await.expect(200);
    for id in [queued, hasty] {
        manager.finished(&id).await;
    }
}

#[tokio::test]
async fn the_first_urgent_task_goes_ahead_of_slow_ones_that_are_queued() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 1).patient().join(&manager).await;
    let running = manager.submit(task([probe(json!({"wait_for": "gate"}))])).await;
    world.began(&running, 0).await;
    let queued = manager.submit(task([probe(json!({}))])).await;
    let urgent = manager.submit(task([probe(json!({}))]).with(json!({"priority": 1}))).await;
    manager.reaches(&urgent, "QUEUED").await;

    world.open("gate");
    manager.counts("FINISHED", 3).await;
    let begun = world.records().into_iter().filter(|record| record.event == Event::Begin);
    assert_eq!(Vec::from_iter(begun.map(|record| record.task)), [running, urgent, queued.clone()]);
    assert_eq!(manager.statuses(&queued).await, ["IDLE", "QUEUED", "IDLE", "QUEUED", "EXECUTED", "FINISHED"]);
}

#[tokio::test]
async fn a_huge_backlog_delays_no_other_group_key_or_priority_past_the_window() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().setting("lease", "30s").start().await;
    let _executor = world.executor(APP).setting("concurrency", 2).patient().join(&manager).await;
    let slow = task([probe(json!({"sleep": "200ms"}))]);
    let holder = task([json!({"method": "echo", "app_name": "nobody"})]).with(json!({"concurrency_key": "held"}));
    manager.submit(holder).await;
    for backlog in [json!({"group": "huge"}), json!({"concurrency_key": "held"})] {
        for _ in 0..10 {
            manager.submit_all(vec![slow.clone().with(backlog.clone()); 10_000]).await;
        }
    }
    // While such batches make the manager's cycles long, these tasks look quick to it, and the window stretches.
    eventually("the window has shrunk", async || manager.count("QUEUED").await <= 8).await;
    for other in
        [json!({"group": "small"}), json!({"concurrency_key": "free"}), json!({"group": "huge", "priority": 1})]
    {
        let id = manager.submit(slow.clone().with(other.clone())).await;
        let begun = || Vec::from_iter(world.records().into_iter().filter(|record| record.event == Event::Begin));
        let before = begun().len();
        world.began(&id, 0).await;
        let ahead = begun().iter().position(|record| record.task == id).unwrap().saturating_sub(before);
        assert!(ahead <= 16, "{other}: {ahead} tasks went first");
    }
}
