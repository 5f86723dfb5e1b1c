//! What a function keeps while it lingers, while its subtasks fail, and when its steps grow large.

use baton_tests::prelude::*;

use crate::steps::{function, send, step, steps_begun};

on_both_databases!(a_retry_keeps_subtasks_that_are_past_their_retention);

async fn a_retry_keeps_subtasks_that_are_past_their_retention(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let brief = json!({"retention": "1s", "failure_retention": "14d"});
    let part =
        |number| task([probe(json!({"returns": number, "fail_times": u8::from(number == 2)}))]).with(brief.clone());
    let parts = json!([{"gather": "parts", "tasks": Vec::from_iter((0..4).map(part))}]);
    let failed = manager.run(task([function(parts)]).with(brief.clone())).await;
    assert_eq!(failed["error"]["type"], "subtask_failed");
    // It ends after the subtasks, so it is deleted after they would have been.
    let later = format!("/v1/tasks/{}", id_of(&manager.run(task([echo(1)]).with(brief.clone())).await));
    eventually("it is deleted", async || manager.get(&later).await.status == 404).await;

    manager.act(id_of(&failed), "retry").await.expect(200);
    assert_eq!(manager.finished(id_of(&failed)).await["result"], json!([[[0, 1, 2, 3]]]));
    assert_eq!(world.records().iter().filter(|record| record.event == Event::Begin).count(), 5);
}

#[tokio::test]
async fn a_failed_subtask_with_its_own_id_runs_again_from_its_step() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let child = task([probe(json!({"fail_times": 1, "returns": "at last"}))]).with(json!({"id": "child"}));
    let failed = manager.run(task([function(json!([step("a"), {"call": "c", "task": child}]))])).await;
    assert_eq!(failed["error"]["type"], "subtask_failed");
    manager.post(&format!("/v1/tasks/{}/retry", id_of(&failed)), json!({"from_step": "a"})).await.expect(200);
    assert_eq!(manager.finished(id_of(&failed)).await["result"], json!([["a", "at last"]]));
}

#[tokio::test]
async fn steps_that_redis_cannot_hold_fail_their_task_alone() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let mut parts = vec![json!({"step": "page", "script": {"result_bytes": 1_000_000}}); 12];
    parts.extend([json!({"receive": "go"}), json!({"receive": "never"})]);
    let id = manager.submit(task([function(json!(parts))])).await;
    manager.reaches(&id, "WAITING").await;
    world.redis.query::<()>(&["CONFIG", "SET", "maxmemory", "10mb"]);
    send(&manager, &id, "go", json!(1)).await;
    let failed = manager.done(&id).await;
    assert_eq!(failed["error"]["type"], "result_too_large");
    assert_contains(failed["error"]["message"].as_str().unwrap(), "a maxmemory of 10485760");
    assert_eq!(manager.run(task([probe(json!({}))])).await["status"], "FINISHED");

    world.redis.query::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    manager.act(&id, "retry").await.expect(200);
    manager.until(&id, "goes on", |task| task["waiting_for"] == "the message `never`").await;
    assert_eq!(steps_begun(&world, &id).len(), 12);
}

#[tokio::test]
async fn a_lingering_call_goes_on_elsewhere_when_its_executor_leaves_or_dies() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let parts = json!([step("a"), {"receive": "m"}, step("b"), {"receive": "m"}, step("c")]);
    for signal in [Signal::TERM, Signal::KILL] {
        let mut first = world.executor(APP).join(&manager).await;
        let id = manager.submit(task([function(parts.clone())]).with(json!({"linger": "1h"}))).await;
        manager.reaches(&id, "WAITING").await;
        first.signal(signal);
        first.exited().await;
        let mut second = world.executor(APP).join(&manager).await;
        for number in 1..=2 {
            send(&manager, &id, "m", json!(number)).await;
        }
        assert_fields(&manager.finished(&id).await, json!({"result": [["a", 1, "b", 2, "c"]], "restarts": 0}));
        assert_eq!(steps_begun(&world, &id), ["a", "b", "c"]);
        second.stop().await;
    }
}
