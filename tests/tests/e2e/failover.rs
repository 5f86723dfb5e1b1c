//! One manager takes over from another, and the one it deposed writes nothing.

use baton_tests::prelude::*;

use crate::faults::*;

on_both_databases!(
    a_standby_takes_over_at_once_from_a_leader_that_stops_or_dies,
    a_leader_whose_epoch_has_passed_writes_nothing,
    a_standby_serves_submissions_waits_cancellations_and_stats,
);

async fn a_standby_takes_over_at_once_from_a_leader_that_stops_or_dies(world: World) {
    // No lease lapses while the test runs.
    let manager = async || world.manager().setting("lease", "1h").start().await;
    let mut leader = manager().await;
    let _executor = world.executor(APP).patient().join(&leader).await;
    let mut ids = Vec::new();
    for signal in [Signal::TERM, Signal::KILL] {
        let standby = manager().await;
        ids.extend(load(&standby, 60).await);
        work_goes_on(&world).await;
        leader.process.signal(signal);
        assert_eq!(leader.process.exited().await.success(), signal == Signal::TERM);
        if signal == Signal::TERM {
            let holder = world.database.query("SELECT holder FROM baton_lease").await.concat().concat();
            assert!(!holder.contains(&format!(" {} ", leader.process.pid())), "it did not give up the lease");
        }
        ids.extend(load(&standby, 5).await);
        leader = standby;
    }
    all_finish(&world, &leader, &ids).await;
    assert_no_stage_ran_twice(&world);
}

async fn a_leader_whose_epoch_has_passed_writes_nothing(world: World) {
    // It will not renew its lease, so only the check in the commit can stop it.
    let manager = world.manager().setting("lease", "1h").start().await;
    world.database.query("UPDATE baton_lease SET epoch = epoch + 1, holder = 'another'").await;
    manager.post("/v1/tasks", task([echo(1)])).await.problem(503, &["another manager has taken the lease"]);
    manager.process.logged("standing by").await;
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 0);
    assert!(world.redis.messages("dev.app.executor").is_empty());
}

async fn a_standby_serves_submissions_waits_cancellations_and_stats(world: World) {
    let leader = world.manager().setting("lease", "1h").start().await;
    let standby = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&standby).await;
    let answer = standby.post("/v1/tasks?wait=1m", task([echo(1)]).with(json!({"id": "t"}))).await.expect(201);
    assert_eq!(answer, leader.finished("t").await);
    standby.post("/v1/tasks", task([echo(2)]).with(json!({"id": "t"}))).await.problem(409, &[]);

    let id = standby.submit(gated("never")).await;
    world.began(&id, 1).await;
    let waiting = tokio::spawn(standby.request("GET", &format!("/v1/tasks/{id}?wait=1m")).send());
    standby.act(&id, "cancel").await.expect(200);
    assert_eq!(waiting.await.unwrap().expect(200)["status"], "CANCELLED");
    world.recorded(&id, 1, Event::Stop, 1).await;
    assert_fields(&standby.get("/v1/stats").await.expect(200), json!({"tasks": {"FINISHED": 1, "CANCELLED": 1}}));
    assert_eq!(epoch(&world).await, 1);
}

#[tokio::test]
async fn a_leader_frozen_in_a_commit_is_replaced_and_stands_by_when_it_wakes() {
    let world = World::new(Backend::Postgres).await;
    let proxy = Proxy::to(&world.database.url);
    let mut frozen = world.manager().set("database_url", &proxy.url).start().await;
    let _executor = world.executor(APP).patient().join(&frozen).await;
    let mut ids = load(&frozen, 60).await;
    proxy.trap("in flight", Trap::Hold);
    let in_flight = task([probe(json!({}))]).with(json!({"id": "t", "description": "in flight"}));
    let submission = tokio::spawn(frozen.request("POST", "/v1/tasks").json(in_flight).send());
    proxy.sprung().await;
    frozen.process.signal(Signal::STOP);
    proxy.release();
    let stored = async || world.database.count("SELECT count(*) FROM tasks WHERE id = 't'").await == 1;
    eventually("the commit is made, though its manager does not know", stored).await;

    let heir = world.manager().setting("lease", "1h").start().await;
    ids.push("t".to_owned());
    all_finish(&world, &heir, &ids).await;
    let before = heir.task("t").await;
    frozen.process.signal(Signal::CONT);
    assert!([201, 503].contains(&submission.await.unwrap().status));
    frozen.process.logged("standing by").await;
    all_finish(&world, &heir, &load(&frozen, 3).await).await;
    assert_eq!(frozen.task("t").await, before);
    assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn a_commit_that_arrives_after_a_takeover_changes_nothing() {
    let world = World::new(Backend::Postgres).await;
    let proxy = Proxy::to(&world.database.url);
    let deposed = world.manager().set("database_url", &proxy.url).start().await;
    proxy.trap("too late", Trap::Hold);
    let late = task([echo(1)]).with(json!({"description": "too late"}));
    let submission = tokio::spawn(deposed.request("POST", "/v1/tasks").json(late).send());
    proxy.sprung().await;
    let heir = world.manager().setting("lease", "1h").start().await;
    heir.process.logged("epoch=2").await;

    proxy.release();
    submission.await.unwrap().problem(503, &[]);
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 0);
}

#[tokio::test]
async fn managers_under_different_names_share_a_fleet_and_its_faults() {
    let (world, names) = (World::any().await, ["north", "south"]);
    let database = |name| format!("sqlite://{}", world.path(name).display());
    let mut managers =
        names.map(|name| world.manager().set("main_name", name).set("database_url", &database(name)).spawn());
    let executor = || world.executor(APP).setting("manager_namespace", names);
    let mut first = executor().setting("ping_interval", "700ms").spawn();
    let mut ids = Vec::new();
    for manager in &mut managers {
        manager.ready().await;
        let id = manager.submit(gated("gate")).await;
        world.began(&id, 1).await;
        ids.push([load(manager, 30).await, vec![id]].concat());
    }
    first.kill();
    world.redis.flush();
    world.open("gate");
    let _others = [(); 2].map(|()| executor().patient().spawn());

    for (manager, ids) in managers.iter().zip(ids) {
        all_finish(&world, manager, &ids).await;
        manager.counts("FINISHED", 31).await;
    }
}
