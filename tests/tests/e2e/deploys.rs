//! What an orchestrator goes by: probes and demand.

use baton_tests::prelude::*;

#[tokio::test]
async fn without_redis_a_manager_still_takes_tasks_and_a_worker_is_not_ready() {
    let (mut world, port) = (World::with_own_postgres().await, Port::reserve());
    let (mut leader, standby) = (world.manager().start().await, world.manager().start().await);
    let mut executor = world.executor(APP).setting("metrics_listen", port.address()).join(&leader).await;
    let (probes, says) = (Api::new(&port.address()), async |api: &Api, status, part: &str| {
        let reply = async || {
            Some(api.get("/readyz").await).filter(|reply| reply.status == status && reply.text.contains(part)).is_some()
        };
        eventually(&format!("{} says `{part}`", api.url), reply).await;
        api.get("/healthz").await.expect(200);
    });
    says(&probes, 200, "ready").await;
    world.redis.kill();
    says(&probes, 503, "Redis does not answer").await;
    let mut ids = Vec::new();
    for manager in [&leader, &standby] {
        says(manager, 200, "Redis does not answer").await;
        ids.push(manager.submit(task([echo(1)])).await);
    }
    world.redis.restart().await;
    leader.ready().await;
    for id in ids {
        leader.finished(&id).await;
    }
    says(&probes, 200, "ready").await;

    let id = leader.submit(task([probe(json!({"wait_for": "gate"}))])).await;
    world.began(&id, 0).await;
    executor.signal(Signal::TERM);
    says(&probes, 503, "stopping").await;
    world.database.server().crash().await;
    says(&standby, 503, "the database does not answer").await;
}

#[tokio::test]
async fn demand_counts_what_runs_and_what_lacks_only_a_slot() {
    let world = World::any().await;
    let (manager, standby) = (world.manager().start().await, world.manager().start().await);
    let demand = async |app: &str, tasks: u64| {
        let path = format!("/v1/apps/{app}/demand");
        let is_it = async || {
            Some(standby.get(&path).await.expect(200)).filter(|it| *it != json!({"tasks": tasks})).map_or(Ok(()), Err)
        };
        eventually(&format!("the demand of {app} is {tasks}"), is_it).await;
    };
    let hourly = |count| json!({"count": count, "per": "1h"});
    for (app, limits, fields, expected) in [
        ("plain", json!({}), json!({}), 100),
        ("later", json!({}), json!({"delay": "1h"}), 0),
        ("keyed", json!({}), json!({"concurrency_key": "k", "concurrency_limit": 3}), 3),
        ("ordered", json!({}), json!({"order_key": "k"}), 1),
        ("rated", json!({}), json!({"rate_key": "r", "rate_limit": hourly(5)}), 5),
        ("paused", json!({"paused": true}), json!({}), 0),
        ("few", json!({"max_concurrency": 30}), json!({}), 30),
        ("slow", json!({"rate_limit": hourly(20)}), json!({}), 20),
        ("shared", json!({"group_concurrency": 25}), json!({"group": "g"}), 25),
    ] {
        manager.put(&format!("/v1/apps/{app}"), limits).await.expect(200);
        let each = task([probe(json!({"wait_for": "gate"}))]).with(json!({"app_name": app})).with(fields);
        manager.submit_all(vec![each; 100]).await;
        demand(app, expected).await;
    }
    demand("unknown", 0).await;
    let _executor = world.executor("plain").patient().join(&manager).await;
    manager.counts("EXECUTED", 4).await;
    demand("plain", 100).await;
    world.open("gate");
    demand("plain", 0).await;
}
