use baton_executor::{Context, Failure};
use baton_shared::{streams::EntryId, wire::Message};
use serde_json::json;

use crate::rig::{Rig, TASKS, executor, gated, line, soon};

#[tokio::test]
async fn stop_task_stops_only_the_attempt_that_it_names() {
    let (executor, _gate) = gated(json!({}));
    let mut rig = Rig::start(executor).await;
    rig.run("a", json!([{"method": "gate"}])).await;
    rig.expect(&["execute a#1/0"]).await;
    rig.tell("stop_task", json!({"task_id": "a", "attempt": 2})).await;
    rig.tell("stop_task", json!({"task_id": "b", "attempt": 1})).await;
    rig.expect_quiet().await;
    rig.tell("stop_task", json!({"task_id": "a", "attempt": 1})).await;
    rig.expect(&["release a#1/0"]).await;
}

#[tokio::test]
async fn a_handler_sees_its_cancellation_and_what_it_then_returns_is_no_result() {
    let (seen, mut events) = tokio::sync::mpsc::unbounded_channel();
    let watch = move |(), stage: Context| {
        let seen = seen.clone();
        async move {
            seen.send(stage.is_cancelled())?;
            stage.cancelled().await;
            seen.send(stage.is_cancelled())?;
            Ok::<_, Failure>("half done")
        }
    };
    let mut rig = Rig::start(executor(json!({})).method("watch", watch)).await;
    rig.run("a", json!([{"method": "watch"}])).await;
    assert_eq!(soon(events.recv()).await, Some(false));
    rig.tell("stop_task", json!({"task_id": "a", "attempt": 1})).await;
    assert_eq!(soon(events.recv()).await, Some(true));
    rig.expect(&["execute a#1/0", "release a#1/0"]).await;
}

#[tokio::test]
async fn a_pause_keeps_the_running_stage_and_starts_no_other() {
    let (executor, gate) = gated(json!({}));
    let mut rig = Rig::start(executor).await;
    rig.run("a", json!([{"method": "gate"}, {"method": "echo"}])).await;
    rig.expect(&["execute a#1/0"]).await;
    rig.tell("stop_task", json!({"task_id": "a", "attempt": 1, "after_stage": true})).await;
    rig.expect_quiet().await;
    gate.add_permits(1);
    rig.expect(&[r#"write a#1/0 "through""#, "release a#1/1"]).await;
}

#[tokio::test]
async fn leaving_lets_the_running_stage_end_and_hands_the_task_back() {
    let (executor, gate) = gated(json!({"shutdown_grace": 3600}));
    let mut rig = Rig::start(executor).await;
    rig.run("a", json!([{"method": "gate"}, {"method": "echo"}])).await;
    rig.expect(&["execute a#1/0"]).await;
    rig.shutdown.stop.cancel();
    rig.ping_where(|ping| ping.slots == 0).await;
    gate.add_permits(1);
    rig.expect(&[r#"write a#1/0 "through""#, "release a#1/1", "suspend_executor"]).await;
    soon(rig.running).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_stage_is_stopped_when_the_grace_is_over_or_skipped() {
    for (grace, hurry) in [(0.02, false), (3600.0, true)] {
        let (executor, _gate) = gated(json!({"shutdown_grace": grace}));
        let mut rig = Rig::start(executor).await;
        rig.run("a", json!([{"method": "gate"}])).await;
        rig.expect(&["execute a#1/0"]).await;
        rig.shutdown.stop.cancel();
        if hurry {
            rig.shutdown.hurry.cancel();
        }
        rig.expect(&["release a#1/0", "suspend_executor"]).await;
        soon(rig.running).await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_task_that_comes_while_leaving_is_handed_back_or_left_on_the_stream() {
    let mut rig = Rig::start(executor(json!({}))).await;
    assert_eq!(rig.call("echo", json!(1)).await, Ok(json!(1)));
    rig.shutdown.stop.cancel();
    rig.run("a", json!([{"method": "echo"}])).await;
    match rig.next().await {
        Message::SuspendExecutor(_) => assert_eq!(rig.link.range(TASKS, EntryId::default(), 9).await.unwrap().len(), 1),
        report => assert_eq!(line(&report), "release a#1/0"),
    }
}

#[tokio::test]
async fn leaving_does_not_wait_for_ever_for_a_manager() {
    let mut rig = Rig::start(executor(json!({}))).await;
    rig.confirms = false;
    assert_eq!(rig.call("echo", json!(1)).await, Ok(json!(1)));
    rig.shutdown.stop.cancel();
    rig.expect(&["suspend_executor"]).await;
    soon(rig.running).await.unwrap().unwrap();
}

#[tokio::test]
async fn dropping_the_executor_hands_its_tasks_back() {
    let (executor, _gate) = gated(json!({"shutdown_grace": 3600}));
    let mut rig = Rig::start(executor).await;
    rig.run("a", json!([{"method": "gate"}])).await;
    rig.expect(&["execute a#1/0"]).await;
    rig.running.abort();
    rig.expect(&["release a#1/0", "suspend_executor"]).await;
    assert!(!rig.shutdown.stop.is_cancelled());
}
