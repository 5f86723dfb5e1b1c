//! Templates in params, and JSON that must come through unchanged.

use baton_tests::prelude::*;

on_both_databases!(json_passes_through_unchanged);

async fn json_passes_through_unchanged(world: World) {
    // As text, since this test's own JSON values could not hold these numbers.
    let value = r#"{"z":[],"a":{},"big":123456789012345678901234567890,"max":9223372036854775807,"cents":0.10,"huge":1e400,"nul":"a\u0000b","text":"Привет 世界 مرحبا 🎉 ' \\ \""}"#;
    let stages = format!(
        r#"[{{"method":"echo","params":{value}}},{{"method":"cat","params":"[0]"}},{{"method":"echo","params":"[kws]"}}]"#
    );
    let mut manager = world.manager().start().await;
    let body = format!(r#"{{"id":"t","app_name":"app","kws":{value},"meta":{value},"commands":{stages}}}"#);
    manager.request("POST", "/v1/tasks").json(body).send().await.expect(201);
    // Each restart makes the manager read it from SQL.
    world.redis.flush();
    manager.restart().await;
    let methods = json!({"cat": {"command": ["cat"], "output": "json"}});
    let _executor = world.executor(APP).setting("methods", methods).spawn();
    manager.counts("FINISHED", 1).await;
    manager.restart().await;

    let text = manager.get("/v1/tasks/t").await.text;
    for field in
        [format!(r#""result":[{value},{value},{value}]"#), format!(r#""kws":{value}"#), format!(r#""meta":{value}"#)]
    {
        assert_contains(&text, &field);
    }
    let failed =
        manager.run(task([stage("fail", json!({"message": "a\0b"}))]).with(json!({"description": "\0"}))).await;
    assert_fields(&failed, json!({"error": {"message": "a\0b"}, "description": "\0"}));
}

#[tokio::test]
async fn a_string_that_is_wholly_a_reference_is_replaced_once() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("data", json!({"region": "north"})).join(&manager).await;
    let cases = [
        ("[kws.a.b]", json!([1, 2])),
        ("[0]", json!("first")),
        ("[1.rows.0]", json!({"n": 7})),
        ("[id]", json!("t")),
        ("[executor.region]", json!("north")),
        ("[kws.absent:5]", json!(5)),
        ("[kws.a.b.0:5]", json!(1)),
        ("[kws.trap]", json!("[id]")),
        ("`[id]`", json!("[id]")),
        ("[WARN]", json!("[WARN]")),
        ("see [0]", json!("see [0]")),
    ];
    let (templates, values): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    let stages = [echo("first"), echo(json!({"rows": [{"n": 7}]})), echo(json!({"in": templates})), echo("[job_id]")];
    let task = manager.run(task(stages).with(json!({"id": "t", "kws": {"a": {"b": [1, 2]}, "trap": "[id]"}}))).await;
    assert_eq!((&task["result"][2]["in"], &task["result"][3]), (&json!(values), &task["job_id"]), "{task}");
}

#[tokio::test]
async fn a_missing_value_fails_the_stage() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let task = manager.run(task([echo(1), probe(json!({"returns": "[kws.order]"}))])).await;
    assert_fields(&task, json!({"status": "FAILED", "exit_code": 1, "error": {"type": "template", "stage": 1}}));
    assert_contains(task["error"]["message"].as_str().unwrap(), "kws.order");
    assert!(world.records().is_empty());
}

#[tokio::test]
async fn with_templates_false_nothing_in_the_params_is_a_reference() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let (texts, plain) = (json!(["[7]", "`[id]`", "[kws.a:1]"]), json!({"templates": false}));
    let map = stage("_MAP_", json!({"items": texts, "commands": [echo("[item]")]}));
    let stages = [echo(&texts).with(plain.clone()), echo("[0.0]"), map.with(plain.clone())];
    let id = manager.submit(task(stages)).await;
    manager.reaches(&id, "QUEUED").await;
    let sent = eventually("it is sent", async || world.redis.messages("dev.app.executor").pop()).await;
    assert!(!sent.to_string().contains("templates"), "an executor need not know the field: {sent}");

    let _executor = world.executor(APP).patient().join(&manager).await;
    let finished = manager.finished(&id).await;
    assert_eq!(finished["result"], json!([texts, "[7]", texts]));
    assert_eq!(finished["commands"][0], echo(&texts).with(plain.clone()));
    let timer = stage("_TIMER_", json!({"timer": "[kws.wait]"})).with(plain);
    manager.post("/v1/tasks", task([timer])).await.problem(422, &["params.timer", "not a duration"]);
}
