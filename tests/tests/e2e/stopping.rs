//! SIGTERM and SIGINT.

use baton_tests::prelude::*;

on_both_databases!(
    a_stage_that_outlasts_the_grace_goes_on_with_another_executor,
    a_stage_that_ends_within_the_grace_is_kept_and_no_other_starts,
    a_manager_hands_over_its_lease_and_its_work,
);

/// It could not bear a cost in retries or restarts.
fn three_stages() -> Value {
    let stages = [json!({"returns": 1}), json!({"returns": 2, "wait_for": "gate"}), json!({"returns": 3})];
    task(stages.map(probe)).with(json!({"max_restarts": 0, "reclaim_delay": "1h"}))
}

async fn finishes_after_a_suspension(manager: &Api, id: &str, stage: u32) {
    let task = manager.finished(id).await;
    assert_fields(&task, json!({"result": [1, 2, 3], "retries": 0, "restarts": 0, "attempt": 2}));
    assert_eq!(manager.statuses(id).await.join(" "), "IDLE QUEUED EXECUTED SUSPENDED QUEUED EXECUTED FINISHED");
    assert_eq!(manager.history(id).await[3]["stage"], stage);
}

async fn a_stage_that_outlasts_the_grace_goes_on_with_another_executor(world: World) {
    let manager = world.manager().start().await;
    let mut first = world.executor(APP).patient().setting("shutdown_grace", "200ms").join(&manager).await;
    let id = manager.submit(three_stages()).await;
    let interrupted = world.began(&id, 1).await;
    first.stop().await;
    eventually("the executor has left", async || manager.executors().await.is_empty()).await;
    assert_fields(&manager.reaches(&id, "QUEUED").await, json!({"stage": 1, "result": [1]}));

    world.open("gate");
    let second = world.executor(APP).patient().spawn();
    finishes_after_a_suspension(&manager, &id, 1).await;
    assert_eq!(world.stages_begun(&id), [0, 1, 1, 2]);
    let again = world.recorded(&id, 1, Event::Begin, 2).await;
    assert_eq!((again.pid, again.key), (second.pid(), interrupted.key));
}

async fn a_stage_that_ends_within_the_grace_is_kept_and_no_other_starts(world: World) {
    let manager = world.manager().start().await;
    let mut first = world.executor(APP).patient().setting("shutdown_grace", "1h").join(&manager).await;
    let id = manager.submit(three_stages()).await;
    world.began(&id, 1).await;
    first.signal(Signal::INT);
    eventually("the executor offers no slots", async || manager.executors().await[0]["slots"] == 0).await;
    let later = manager.submit(task([probe(json!({}))])).await;
    world.open("gate");
    assert!(first.exited().await.success());
    assert_eq!((world.stages_begun(&id), world.stages_begun(&later)), (vec![0, 1], vec![]));

    let _second = world.executor(APP).patient().spawn();
    finishes_after_a_suspension(&manager, &id, 2).await;
    assert_eq!(world.stages_begun(&id), [0, 1, 2]);
    manager.finished(&later).await;
}

#[tokio::test]
async fn a_second_signal_skips_the_grace() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut first = world.executor(APP).patient().setting("shutdown_grace", "1h").join(&manager).await;
    let id = manager.submit(three_stages()).await;
    world.began(&id, 1).await;
    let _second = world.executor(APP).patient().join(&manager).await;
    first.signal(Signal::TERM);
    first.logged("stopping").await;
    first.stop().await;

    world.open("gate");
    finishes_after_a_suspension(&manager, &id, 1).await;
}

async fn a_manager_hands_over_its_lease_and_its_work(world: World) {
    let mut first = world.manager().setting("lease", "1h").start().await;
    let _executor = world.executor(APP).patient().join(&first).await;
    let id = first.submit(three_stages()).await;
    world.began(&id, 1).await;
    first.process.stop().await;
    world.open("gate");
    world.recorded(&id, 2, Event::End, 1).await;

    let second = world.manager().start().await;
    assert_fields(&second.finished(&id).await, json!({"result": [1, 2, 3], "attempt": 1}));
    assert_eq!(world.stages_begun(&id), [0, 1, 2]);
}

#[tokio::test]
async fn a_manager_stops_while_a_client_waits() {
    let world = World::any().await;
    let mut manager = world.manager().start().await;
    let api = manager.api.clone();
    let waiting = api.request("POST", "/v1/tasks?wait=1m").json(task([echo(1)]).with(json!({"id": "t"}))).try_send();
    let stop = async {
        manager.reaches("t", "QUEUED").await;
        manager.process.stop().await;
    };
    let (reply, ()) = tokio::join!(waiting, stop);
    assert_fields(&reply.unwrap().expect(201), json!({"id": "t", "done": false}));
}
