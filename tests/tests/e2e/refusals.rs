//! Bad requests and those past a limit: each is told the place and the cause, and nothing is stored.

use baton_tests::prelude::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

const MIB: usize = 1 << 20;

on_both_databases!(a_bad_task_is_refused_with_its_place_and_cause, a_task_at_each_limit_runs);

async fn assert_nothing_is_stored(world: &World) {
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 0);
}

fn with(fields: Value) -> Value {
    task([echo(1)]).with(fields)
}

fn nested(levels: usize) -> Value {
    (0..levels).fold(json!(1), |inner, _| json!([inner]))
}

async fn a_bad_task_is_refused_with_its_place_and_cause(world: World) {
    let manager = world.manager().start().await;
    for (task, detail) in [
        (json!({}), &["commands", "at least one stage"][..]),
        (json!("echo"), &["expected"]),
        (task([echo(1), json!({"params": 1})]), &["commands[1]", "method"]),
        (task([json!({"method": "echo", "parms": 1})]), &["commands[0].parms", "did you mean `params`"]),
        (task([echo("[0]")]), &["commands[0].params", "[0]"]),
        (with(json!({"max_retry": 1})), &["max_retry", "did you mean `max_retries`"]),
        (with(json!({"status": "FINISHED"})), &["status", "unknown field"]),
        (with(json!({"priority": "high"})), &["priority", "high"]),
        (with(json!({"kws": [1]})), &["kws", "object"]),
        (with(json!({"delay": "soon"})), &["delay", "`soon` is not a duration"]),
        (with(json!({"retry_delay": -1})), &["retry_delay"]),
        (with(json!({"next_run": "tomorrow"})), &["next_run", "`tomorrow` is not a time"]),
        (with(json!({"restart_policy": "LAST"})), &["restart_policy", "LAST"]),
        (with(json!({"cron": "61 * * * *"})), &["cron", "61"]),
        (with(json!({"cron": "* * *"})), &["cron", "fields"]),
        (with(json!({"cron": "0 0 30 2 *"})), &["cron", "never"]),
        (with(json!({"cron": "@daily", "timezone": "Europe/Pariss"})), &["timezone", "Europe/Pariss"]),
        (with(json!({"id": ""})), &["id", "empty"]),
        (with(json!({"id": "a\0b"})), &["id", "control"]),
        (with(json!({"app_name": "a.b"})), &["app_name", "letters, digits"]),
    ] {
        manager.post("/v1/tasks", task).await.problem(422, detail);
    }
    assert_nothing_is_stored(&world).await;
}

#[tokio::test]
async fn a_bad_request_is_answered_with_a_problem_document() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    for body in [&b"{\"commands\": ["[..], b"", b"[{}", b"\xff\xfe{}", b"{\"commands\":[{\"method\":\"a\"}]} trailing"]
    {
        let request = manager.request("POST", "/v1/tasks").header("content-type", "application/json");
        let reply = request.body(body).send().await;
        let status = if reply.status == 400 { 400 } else { 422 };
        reply.problem(status, &[]);
    }
    for (query, detail) in [
        ("status=FINISHD", &["status", "FINISHED"][..]),
        ("limit=many", &["limit"]),
        ("cursor=nonsense", &["cursor"]),
        ("app=x", &["app_name"]),
    ] {
        manager.get(&format!("/v1/tasks?{query}")).await.problem(422, detail);
    }
    manager.post("/v1/tasks?wait=long", task([echo(1)])).await.problem(422, &["wait", "long"]);
    manager.put("/v1/tasks", json!({})).await.problem(405, &[]);
    manager.get("/v1/nothing").await.problem(404, &[]);
    manager.get("/v1/tasks/absent").await.problem(404, &["absent"]);
    manager.get("/v1/tasks/absent/history").await.problem(404, &["absent"]);
    manager.patch("/v1/tasks/absent", json!({"priority": 1})).await.problem(404, &["absent"]);
    manager.delete("/v1/tasks/absent").await.problem(404, &["absent"]);
    for action in ["cancel", "pause", "resume", "retry", "reset"] {
        manager.act("absent", action).await.problem(404, &["absent"]);
    }
    assert_nothing_is_stored(&world).await;
}

#[tokio::test]
async fn a_request_past_a_limit_is_told_the_limit() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let large = task([echo("x".repeat(4 * MIB))]);
    for (body, status, detail) in [
        (large.clone(), 413, &["4 MiB"][..]),
        (json!([task([echo(1)]), large]), 413, &["[1]", "4 MiB"]),
        (json!(vec![task([echo(1)]); 10_001]), 422, &["10000"]),
        (task(vec![echo(1); 1001]), 422, &["commands", "1000"]),
        (task([echo(nested(62))]), 422, &["64"]),
        (with(json!({"id": "é".repeat(128)})), 422, &["id", "255"]),
    ] {
        manager.post("/v1/tasks", body).await.problem(status, detail);
    }
    manager
        .request("POST", "/v1/tasks")
        .json("[".repeat(1_000_000) + &"]".repeat(1_000_000))
        .send()
        .await
        .problem(422, &["64"]);

    // The length is enough to refuse it by, so no body is sent.
    let oversized = manager.request("POST", "/v1/tasks").header("content-length", &(64 * MIB + 1).to_string());
    oversized.header("content-type", "application/json").send().await.problem(413, &["64 MiB"]);
    assert_nothing_is_stored(&world).await;
}

async fn a_task_at_each_limit_runs(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let padding = 4 * MIB - task([echo("")]).to_string().len();
    for spec in [
        task([echo("x".repeat(padding))]),
        task((0..1000).map(echo)),
        task([echo(nested(61))]),
        with(json!({"id": "x".repeat(255)})),
    ] {
        let params = Vec::from_iter(spec["commands"].as_array().unwrap().iter().map(|stage| stage["params"].clone()));
        let task = manager.post("/v1/tasks?wait=1m", spec).await.expect(201);
        assert!(task["result"] == json!(params), "{} {}", task["status"], task["error"]);
    }
    assert_eq!(manager.submit_all(vec![with(json!({"enabled": false})); 10_000]).await.len(), 10_000);
    assert_eq!(world.database.count("SELECT count(*) FROM tasks WHERE status = 'IDLE'").await, 10_000);
}

#[tokio::test]
async fn results_past_a_limit_fail_their_task_with_no_retry() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    // Two more bytes are its quotes.
    let result_of = |bytes: usize| probe(json!({"result_bytes": bytes - 2}));
    let (one, all) = (task([result_of(4 * MIB + 1)]), task(vec![result_of(4 * MIB); 17]));
    let ids =
        manager.submit_all([one, all].map(|task| task.with(json!({"max_retries": 3, "retry_delay": "1h"})))).await;

    manager.counts("FAILED", 2).await;
    for (id, (stage, limit)) in ids.iter().zip([(0, "4 MiB"), (16, "64 MiB")]) {
        let task = manager.task(id).await;
        assert_fields(&task["error"], json!({"type": "result_too_large", "stage": stage}));
        assert_contains(task["error"]["message"].as_str().unwrap(), limit);
        assert_eq!(task["done"], true);
    }
}

#[tokio::test]
async fn a_body_with_no_length_is_cut_off_at_the_limit() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut connection = TcpStream::connect(manager.port.address()).await.unwrap();
    let head = "POST /v1/tasks HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n";
    // The last chunk never ends, so the reply cannot have waited for the whole body.
    let request = format!("{head}transfer-encoding: chunked\r\n\r\n{:x}\r\n{}", 65 * MIB, " ".repeat(64 * MIB + 1));
    connection.write_all(request.as_bytes()).await.unwrap();

    let mut status = [0; 12];
    tokio::time::timeout(PATIENCE, connection.read_exact(&mut status)).await.unwrap().unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[tokio::test]
async fn subtasks_are_limited_in_number_and_depth() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let map = stage("_MAP_", json!({"items": vec![0; 100_001], "commands": [echo("[item]")]}));
    manager.post("/v1/tasks", task([map])).await.problem(422, &["commands[0].params.items", "100000"]);
    assert_nothing_is_stored(&world).await;

    let spawner = ScriptedExecutor::join(&world.redis, &manager, APP, "spawner").await;
    let spawn = async |count| {
        let run = spawner.take().await;
        spawner.begin(&run, 0);
        spawner.report("write_stage", &run, 0, json!({"subtasks": vec![task([echo(1)]); count]}));
        run["task_id"].as_str().unwrap().to_owned()
    };
    let refused = async |id: &str, limit| {
        let task = manager.done(id).await;
        assert_fields(&task, json!({"status": "FAILED", "error": {"type": "invalid_task"}}));
        assert_contains(task["error"]["message"].as_str().unwrap(), limit);
    };
    manager.submit(task([echo(1)])).await;
    refused(&spawn(100_001).await, "100000").await;

    manager.submit(task([echo(1)])).await;
    for _ in 0..16 {
        spawn(1).await;
    }
    refused(&spawn(1).await, "16").await;
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 2 + 16);
}
