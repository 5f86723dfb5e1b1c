//! Editing a task, retrying it with its dependents, and draining an executor.

use baton_tests::prelude::*;

use crate::finding::failing;

on_both_databases!(an_edit_keeps_completed_stages_and_is_in_the_history, a_retry_revives_the_tasks_that_it_had_held_up);

async fn an_edit_keeps_completed_stages_and_is_in_the_history(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let first = probe(json!({"returns": "kept", "wait_for": "gate"}));
    let id = manager.submit(task([first.clone(), stage("fail", json!({"message": "no"}))])).await;
    let path = format!("/v1/tasks/{id}");
    manager.reaches(&id, "EXECUTED").await;
    manager.patch(&path, json!({"kws": {"n": 1}})).await.problem(409, &["EXECUTED"]);
    world.open("gate");
    manager.done(&id).await;

    manager.patch(&path, json!({"commands": [first]})).await.problem(422, &["commands", "stage 1"]);
    let large = "k".repeat(30_000);
    let stages = [first, echo(json!(["[0]", "[kws.n]"])), echo("[kws.large]")];
    let edit =
        json!({"commands": stages, "kws": {"n": 2, "large": large}, "meta": {"by": "ada"}, "description": "Mended"});
    assert_fields(&manager.patch(&path, edit).await.expect(200), json!({"status": "FAILED", "stages": 3}));
    manager.restart().await;
    manager.act(&id, "retry").await.expect(200);
    let expected = json!({"result": ["kept", ["kept", 2], large], "meta": {"by": "ada"}, "description": "Mended"});
    assert_fields(&manager.finished(&id).await, expected);
    assert_eq!(world.stages_begun(&id), [0]);
    assert_contains(&json!(manager.history(&id).await).to_string(), "a user changed its commands and kws");
}

async fn a_retry_revives_the_tasks_that_it_had_held_up(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let node = |id: &str, stage: Value, after: &[&str]| task([stage]).with(json!({"id": id, "depends_on": after}));
    let graph = [
        node("root", probe(json!({"wait_for": "gate", "fail_times": 1})), &[]),
        node("other", failing("Other"), &[]),
        node("left", echo(1), &["root"]),
        node("right", echo(1), &["root"]),
        node("join", echo(1), &["left", "right"]),
        node("both", echo(1), &["root", "other"]),
        node("unwanted", echo(1), &["root"]),
    ];
    manager.submit_all(graph).await;
    manager.act("unwanted", "cancel").await.expect(200);
    world.open("gate");
    manager.counts("CANCELLED", 5).await;
    manager.counts("FAILED", 2).await;
    let nodes = json!(manager.list("/v1/tasks/join/graph", "nodes").await);
    let place = |id: &str| column(&nodes, "id").as_array().unwrap().iter().position(|other| other == id).unwrap();
    assert!(place("root") < place("left") && place("right") < place("join"), "{nodes}");
    assert_fields(&nodes[place("other")], json!({"status": "FAILED", "error_type": "Other", "method": "probe"}));

    manager.act("left", "retry").await.problem(409, &["root"]);
    let retry = async |id: &str| manager.post(&format!("/v1/tasks/{id}/retry"), json!({"dependents": true})).await;
    retry("root").await.expect(200);
    manager.finished("join").await;
    assert_eq!(manager.task("both").await["status"], "CANCELLED");
    // It can also be asked for afterwards.
    manager.act("other", "retry").await.expect(200);
    manager.finished("other").await;
    retry("other").await.expect(200);
    manager.finished("both").await;
    retry("root").await.problem(409, &["FINISHED"]);
    assert_eq!(manager.task("unwanted").await["status"], "CANCELLED");
}

#[tokio::test]
async fn a_drained_executor_finishes_what_it_has_and_takes_no_more_even_from_a_new_manager() {
    let world = World::any().await;
    let mut manager = world.manager().start().await;
    let drained = world.executor(APP).setting("ping_interval", "3s").join(&manager).await;
    let begun = manager.submit(task([probe(json!({"wait_for": "gate"})), probe(json!({}))])).await;
    world.began(&begun, 0).await;
    let path = format!("/v1/executors/{}", drained.id().await);
    assert_eq!(manager.post(&format!("{path}/drain"), json!({})).await.expect(200)["draining"], true);
    drained.logged("drain").await;
    let mut other = world.executor(APP).patient().join(&manager).await;
    world.open("gate");
    manager.finished(&begun).await;
    manager.restart().await;
    manager.submit_all(vec![task([probe(json!({}))]); 40]).await;
    manager.counts("FINISHED", 41).await;
    assert!(world.records().iter().all(|record| (record.pid == drained.pid()) == (record.task == begun)));

    other.stop().await;
    let waiting = manager.submit(task([echo(1)])).await;
    manager.gets_past(now() + 300).await;
    assert_eq!(manager.task(&waiting).await["done"], false);
    manager.post(&format!("{path}/resume"), json!({})).await.expect(200);
    manager.finished(&waiting).await;
    manager.post("/v1/executors/nobody/drain", json!({})).await.problem(404, &["nobody"]);
}
