//! Conditions and templates that take much work.

use baton_tests::prelude::*;

fn timer(condition: &Value) -> Value {
    stage("_TIMER_", json!({"timer": 0})).with(json!({"condition": condition}))
}

#[tokio::test]
async fn a_condition_on_two_long_lists_is_decided_and_one_past_the_limit_fails_alone() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let kws = json!({"blocked": Vec::from_iter(14_999..30_000), "text": "a".repeat(1 << 20)});
    let ids = echo(json!({"ids": Vec::from_iter(0..15_000)}));
    let blocked = json!({"0.ids": {"agg": {"any": {"in": "[kws.blocked]"}}}});
    let last = echo("blocked").with(json!({"condition": blocked}));
    let decided = manager.run(task([ids, timer(&blocked), last]).with(json!({"kws": kws}))).await;
    assert_eq!(decided["result"][2], "blocked");

    let endless = json!({"kws.text": vec![json!({"has": "b"}); 1_000]});
    let failed = manager.run(task([timer(&endless)]).with(json!({"kws": kws, "max_retries": 5}))).await;
    assert_fields(&failed, json!({"status": "FAILED", "retries": 0}));
    assert_eq!(failed["error"]["type"], "template");
    assert_contains(failed["error"]["message"].as_str().unwrap(), "limit of 10000000 units");
    assert_eq!(manager.run(task([echo(1)])).await["status"], "FINISHED");
}

#[tokio::test]
async fn a_task_with_many_heavy_conditions_takes_turns_with_light_ones() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    // Each is false, after more work than a cycle has for all of them.
    let heavy = timer(&json!({"kws.text": vec![json!({"has": "b"}); 20]}));
    let stages = [echo(0), heavy.clone(), heavy.clone(), heavy.clone(), echo(4)];
    let kws = json!({"kws": {"text": "a".repeat(1 << 20)}});
    assert_eq!(manager.run(task(stages).with(kws.clone())).await["result"], json!([0, null, null, null, 4]));

    let holds = json!({"condition": {"not": heavy["condition"]}});
    let keyed = task([echo(1).with(holds)]).with(kws.clone()).with(json!({"concurrency_key": "key"}));
    for id in manager.submit_all(vec![keyed; 2]).await {
        assert_eq!(manager.finished(&id).await["result"], json!([1]));
    }

    // A reply shows a task as the cycle that made it left it.
    let first = manager.post("/v1/tasks", task(vec![heavy.clone(); 3]).with(kws.clone())).await.expect(201);
    assert_fields(&first, json!({"stage": 1, "done": false}));
    let light = task([timer(&json!({"kws.a": null}))]);
    let ids = manager.submit_all([task(vec![heavy; 3]).with(kws), light]).await;
    let (slow, quick) = (manager.finished(&ids[0]).await, manager.finished(&ids[1]).await);
    assert_eq!(quick["finished_at"], slow["created_at"], "it ended in the cycle that made both");
    manager.finished(id_of(&first)).await;
}
