//! Logs, the runs of cron tasks, and the counts that charts are drawn from.

use baton_tests::prelude::*;

use crate::finding::failing;

on_both_databases!(
    a_log_is_read_while_its_task_runs_and_goes_with_it,
    a_cron_task_keeps_its_last_hundred_runs,
    counts_for_charts_outlast_their_manager_and_their_tasks,
);

async fn log(api: &Api, id: &str) -> Value {
    json!(api.list(&format!("/v1/tasks/{id}/logs"), "logs").await)
}

async fn a_log_is_read_while_its_task_runs_and_goes_with_it(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let quiet = manager.run(task([probe(json!({}))])).await;
    assert_eq!(world.database.count("SELECT count(*) FROM baton_logs").await, 0);
    assert_eq!(log(&manager, id_of(&quiet)).await, json!([]));

    let stages = [
        probe(json!({"log": ["one", "two\nlines \0"], "wait_for": "gate"})),
        probe(json!({"log": ["three"], "fail_times": 1})),
    ];
    let id = manager.submit(task(stages).with(json!({"max_retries": 1, "retry_delay": 0}))).await;
    eventually("it has logged", async || {
        column(&log(&manager, &id).await, "message") == json!(["one", "two\nlines \0"])
    })
    .await;
    let cursor = manager.get(&format!("/v1/tasks/{id}/logs")).await.expect(200)["next"].take();
    world.open("gate");
    manager.finished(&id).await;
    let later = json!(manager.list(&format!("/v1/tasks/{id}/logs?cursor={}", cursor.as_str().unwrap()), "logs").await);
    let columns = ["message", "level", "stage", "attempt"].map(|field| column(&later, field));
    assert_eq!(json!(columns), json!([["three", "three"], ["warning", "warning"], [1, 1], [1, 2]]));
    assert!((millis(&later[0]["at"]) - now()).abs() < 600_000);

    manager.delete(&format!("/v1/tasks/{id}")).await.expect(204);
    assert_eq!(world.database.count("SELECT count(*) FROM baton_logs").await, 0);
    manager.run(task([echo(1)]).with(json!({"id": id}))).await;
    assert_eq!(log(&manager, &id).await, json!([]));
}

#[tokio::test]
async fn a_commands_log_keeps_its_start_and_its_end_unless_logs_are_off() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let methods = json!({"noisy": {"command": ["sh", "-c", "seq -f '%0200.0f' 50000 >&2; echo done"]}});
    let _on = world.executor(APP).setting("methods", &methods).patient().join(&manager).await;
    let _off =
        world.executor("off").setting("methods", &methods).setting("task_logs", "false").patient().join(&manager).await;
    let noisy = || task([stage("noisy", json!({}))]);
    let id = manager.submit(noisy()).await;
    assert_eq!(manager.finished(&id).await["result"], json!(["done"]));
    let kept = log(&manager, &id).await;
    let lines: Vec<_> = kept.as_array().unwrap().iter().map(|entry| entry["message"].as_str().unwrap()).collect();
    assert_eq!([lines[0], lines[lines.len() - 1]].map(|line| line.parse::<u32>().unwrap()), [1, 50_000]);
    assert!(lines.iter().any(|line| line.contains("left out")) && lines.concat().len() <= 4 << 20, "{}", lines.len());
    let silent = manager.run(noisy().with(json!({"app_name": "off"}))).await;
    assert_eq!(log(&manager, id_of(&silent)).await, json!([]));
}

async fn a_cron_task_keeps_its_last_hundred_runs(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([failing("Once")]).with(json!({"cron": "@yearly"}))).await;
    let (mut jobs, runs) = (Vec::new(), async || json!(manager.list(&format!("/v1/tasks/{id}/runs"), "runs").await));
    for count in 1..=103 {
        manager.patch(&format!("/v1/tasks/{id}"), json!({"delay": 0})).await.expect(200);
        let job = world.recorded(&id, 0, Event::Begin, count).await.job;
        eventually("the run is listed", async || runs().await[0]["job_id"] == job).await;
        jobs.insert(0, job);
        if count == 2 {
            let both = runs().await;
            assert_eq!(column(&both, "status"), json!(["FINISHED", "FAILED"]));
            assert_eq!((&both[0]["error"], &both[1]["error"]["type"]), (&Value::Null, &json!("Once")));
            assert!(millis(&both[1]["started_at"]) <= millis(&both[1]["finished_at"]));
        }
    }
    assert_eq!(column(&runs().await, "job_id"), json!(jobs[..100]));
    manager.delete(&format!("/v1/tasks/{id}")).await.expect(204);
    assert_eq!(world.database.count("SELECT count(*) FROM baton_runs").await, 0);
}

async fn counts_for_charts_outlast_their_manager_and_their_tasks(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let slow = task([stage("sleep", json!({"seconds": 0.1}))]);
    let total = async |api: &Api, query: &str, field: &str| -> u64 {
        api.list(&format!("/v1/activity?{query}"), "points")
            .await
            .iter()
            .map(|point| point[field].as_u64().unwrap())
            .sum()
    };
    manager.submit_all([slow.clone(), slow.clone(), task([failing("Once")])]).await;
    eventually("they are counted", async || total(&manager, "", "ended").await == 3).await;
    manager.restart().await;
    manager.run(slow).await;
    manager.post("/v1/purge", json!({"older_than": 0})).await.expect(200);
    eventually("the new manager adds to them", async || total(&manager, "", "finished").await == 3).await;
    for range in ["hour", "day", "week"] {
        assert_eq!(total(&manager, &format!("range={range}&app_name={APP}"), "failed").await, 1);
        assert_eq!(total(&manager, &format!("range={range}&method=sleep"), "started").await, 3);
        assert_eq!(total(&manager, &format!("range={range}&app_name=other"), "started").await, 0);
    }
    let methods = json!(manager.list("/v1/activity", "methods").await);
    assert_eq!([column(&methods, "method"), column(&methods, "finished")], [json!(["sleep", "probe"]), json!([3, 0])]);
    assert!(methods[0]["ran_ms"].as_u64().unwrap() > 0, "{methods}");
    manager.get("/v1/activity?range=year").await.problem(422, &["range", "week"]);
}
