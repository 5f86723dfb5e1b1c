//! `expires`, `debounce`, rate keys and `failure_retention`.

use baton_tests::prelude::*;

on_both_databases!(
    only_a_task_that_has_not_begun_expires,
    the_last_debounced_submission_runs_through_a_restart,
    a_rate_key_holds_across_executors_and_managers_and_delays_no_others,
    failures_have_a_retention_of_their_own,
);

async fn only_a_task_that_has_not_begun_expires(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 1).patient().join(&manager).await;
    let expiring = |stage: Value, expires: Value| task([stage, echo(2)]).with(json!({"expires": expires}));
    let running = manager.submit(expiring(probe(json!({"wait_for": "gate"})), json!("4s"))).await;
    world.began(&running, 0).await;
    let behind = manager.submit_all(vec![expiring(probe(json!({})), json!("4s")); 3]).await;
    let past = manager.submit(expiring(probe(json!({})), json!("2020-01-01T00:00:00Z"))).await;
    let patient = manager.submit(expiring(echo(1), json!("1h"))).await;
    for id in behind.iter().chain([&past]) {
        assert_fields(&manager.done(id).await, json!({"status": "CANCELLED", "error": {"type": "expired"}}));
    }
    world.open("gate");
    manager.finished(&running).await;
    manager.finished(&patient).await;
    assert_eq!(world.records().iter().filter(|record| record.task != running).count(), 0);

    manager.act(&past, "retry").await.expect(200);
    manager.finished(&past).await;
    manager.post("/v1/tasks", expiring(echo(1), json!("soon"))).await.problem(422, &["expires", "neither a duration"]);
}

#[tokio::test]
async fn a_cron_task_skips_a_run_that_has_expired() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let id = manager.submit(task([echo(1)]).with(json!({"cron": "*/2 * * * * *", "expires": "1s"}))).await;
    let has_run = async |status: &str| {
        manager.list(&format!("/v1/tasks/{id}/runs"), "runs").await.into_iter().find(|run| run["status"] == status)
    };
    let skipped = eventually("a run is skipped", async || has_run("CANCELLED").await).await;
    assert_fields(&skipped, json!({"started_at": null, "error": {"type": "expired"}}));
    let _executor = world.executor(APP).join(&manager).await;
    eventually("a later run finishes", async || has_run("FINISHED").await).await;
}

fn debounced(key: &str, period: &str, script: Value) -> Value {
    task([probe(script)]).with(json!({"debounce": {"key": key, "period": period}}))
}

async fn the_last_debounced_submission_runs_through_a_restart(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(debounced("doc", "1h", json!({"returns": 1}))).await;
    let other = manager.submit(debounced("other", "1h", json!({}))).await;
    let batch = manager.post("/v1/tasks", json!([2, 3].map(|n| debounced("doc", "1h", json!({"returns": n}))))).await;
    assert_eq!(batch.json["ids"], json!([id, id]));
    manager.restart().await;
    let last = debounced("doc", "1h", json!({"returns": "[kws.n]", "wait_for": "gate"})).with(json!({"kws": {"n": 4}}));
    assert_eq!(manager.post("/v1/tasks", last).await.expect(200)["id"], id);
    let elsewhere = debounced("doc", "1h", json!({})).with(json!({"app_name": "elsewhere"}));
    manager.post("/v1/tasks", elsewhere).await.problem(409, &["debounce.key", "another application"]);

    manager.patch(&format!("/v1/tasks/{id}"), json!({"delay": 0})).await.expect(200);
    world.began(&id, 0).await;
    let next = manager.submit(debounced("doc", "200ms", json!({"returns": 5}))).await;
    world.open("gate");
    assert_eq!(
        [manager.finished(&id).await, manager.finished(&next).await].map(|task| task["result"][0].clone()),
        [4, 5]
    );
    assert_eq!((world.stages_begun(&id).len(), &manager.task(&other).await["status"]), (1, &json!("IDLE")));
}

#[tokio::test]
async fn each_submission_puts_a_debounced_task_off_until_max_wait() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let submit =
        async |debounce: Value| manager.post("/v1/tasks", task([echo(1)]).with(json!({"debounce": debounce}))).await;
    let (quiet, capped) = (json!({"key": "a", "period": "1h"}), json!({"key": "b", "period": "1h", "max_wait": "1h"}));
    let first = [submit(quiet.clone()).await.expect(201), submit(capped.clone()).await.expect(201)];
    manager.gets_past(now() + 20).await;
    let second = [submit(quiet.clone()).await.expect(200), submit(capped).await.expect(200)];
    assert!(millis(&second[0]["next_run"]) >= millis(&first[0]["next_run"]) + 20);
    assert_eq!(second[1]["next_run"], first[1]["next_run"]);
    let with_cron = task([echo(1)]).with(json!({"debounce": quiet, "cron": "@daily"}));
    manager.post("/v1/tasks", with_cron).await.problem(422, &["debounce", "cron"]);
}

async fn a_rate_key_holds_across_executors_and_managers_and_delays_no_others(world: World) {
    let mut manager = world.manager().start().await;
    let _executors =
        [world.executor(APP).patient().join(&manager).await, world.executor(APP).patient().join(&manager).await];
    let limited = |key: &str, per: &str| {
        task([probe(json!({"key": key}))]).with(json!({"rate_key": key, "rate_limit": {"count": 3, "per": per}}))
    };
    let held = manager.submit_all(vec![limited("slow", "1h"); 1_200]).await;
    manager.counts("FINISHED", 3).await;
    manager.restart().await;
    manager.submit_all(vec![limited("quick", "500ms"); 10]).await;
    manager.finished(&manager.submit(task([echo(1)])).await).await;
    manager.counts("FINISHED", 14).await;

    let starts =
        |key: &str| Vec::from_iter(world.records().iter().filter(|it| it.params["key"] == key).map(|it| it.at));
    let mut quick = starts("quick");
    quick.sort_unstable();
    assert!(quick.len() == 10 && quick.windows(4).all(|at| at[3] - at[0] >= 500), "{quick:?}");
    assert_eq!(starts("slow").len(), 3);
    assert_contains(&manager.get(&format!("/tasks/{}", held[1_000])).await.text, "the rate key “slow” allows 3 in 1h");
    manager.post("/v1/tasks", task([echo(1)]).with(json!({"rate_key": "k"}))).await.problem(422, &["rate_limit"]);
}

async fn failures_have_a_retention_of_their_own(world: World) {
    let manager = world.manager().settings(json!({"retention": "1s", "failure_retention": "1h"})).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let fails = || task([stage("fail", json!({"message": "no"}))]);
    let kept = [manager.run(fails()).await, manager.run(fails().with(json!({"retention": "1s"}))).await];
    let own = json!({"failure_retention": "1s", "retention": "1h"});
    let finished = manager.run(task([echo(1)]).with(own.clone())).await;
    for id in manager.submit_all([fails().with(own), task([echo(1)])]).await {
        eventually("it is deleted", async || manager.get(&format!("/v1/tasks/{id}")).await.status == 404).await;
    }
    for task in kept.iter().chain([&finished]) {
        assert_eq!(manager.task(id_of(task)).await["done"], true);
    }
}
