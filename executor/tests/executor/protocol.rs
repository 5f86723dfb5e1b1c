use std::time::Duration;

use baton_executor::{Context, Failure};
use baton_shared::{limits::MIB, streams::EntryId, wire};
use serde_json::json;

use crate::rig::{Rig, TASKS, executor, gated, line, task};

#[tokio::test]
async fn a_ping_describes_the_executor_and_what_it_runs() {
    let (executor, gate) = gated(json!({"concurrency": 3}));
    let mut rig = Rig::start(executor).await;
    let ping = rig.ping.clone();
    assert_eq!((ping.app_name.as_str(), ping.slots, ping.group.as_deref()), ("app", 3, Some("app")));
    assert_eq!(json!(ping.methods), json!(["echo", "fail", "gate", "sleep"]));
    assert_eq!(ping.inbox.unwrap().as_str(), format!("{TASKS}.{}", ping.executor_id));
    assert!(ping.executor_id.len() < 30);

    rig.run("a", json!([{"method": "gate"}])).await;
    rig.ping_where(|ping| json!(ping.tasks) == json!([["a", 1]]) && (ping.sent, ping.confirmed) == (1, 1)).await;
    gate.add_permits(1);
    rig.ping_where(|ping| ping.tasks.is_empty()).await;
}

#[tokio::test]
async fn only_as_many_tasks_are_taken_as_there_are_free_slots() {
    let (executor, gate) = gated(json!({"concurrency": 2}));
    let mut rig = Rig::start(executor).await;
    for id in ["a", "b", "c", "d"] {
        rig.run(id, json!([{"method": "gate"}])).await;
    }
    rig.expect(&["execute a#1/0", "execute b#1/0"]).await;
    rig.expect_quiet().await;
    gate.add_permits(1);
    rig.written().await;
    rig.expect(&["execute c#1/0"]).await;
    rig.expect_quiet().await;
    assert_eq!(rig.link.range(TASKS, EntryId::default(), 9).await.unwrap().len(), 1);
}

#[tokio::test]
async fn unconfirmed_entries_are_sent_again_on_request() {
    let mut rig = Rig::start(executor(json!({}))).await;
    rig.confirms = false;
    rig.run("a", json!([{"method": "echo", "params": 1}, {"method": "echo", "params": 2}])).await;
    let later = ["write a#1/0 1", "execute a#1/1", "write a#1/1 2"];
    rig.expect(&["execute a#1/0"]).await;
    rig.expect(&later).await;
    rig.tell("confirm", json!({"seq": 1, "resend": true})).await;
    rig.expect(&later).await;
    let numbers: Vec<_> = rig.sequences.iter().map(|sequence| (sequence.seq, sequence.confirmed)).collect();
    assert_eq!(numbers, [(1, 0), (2, 0), (3, 0), (2, 1), (3, 1)]);
}

#[tokio::test]
async fn no_task_is_taken_while_too_much_is_unconfirmed() {
    let large = |(), _: Context| async { Ok::<_, Failure>("x".repeat(4 * MIB - 2)) };
    let mut rig = Rig::start(executor(json!({"concurrency": 1})).method("large", large)).await;
    rig.confirms = false;
    for id in 0..16 {
        rig.run(&id.to_string(), json!([{"method": "large"}])).await;
        assert_eq!(rig.written().await.error, None);
    }
    rig.run("a", json!([{"method": "echo"}])).await;
    rig.expect_quiet().await;
    rig.tell("confirm", json!({"seq": rig.sequences.last().unwrap().seq})).await;
    rig.expect(&["execute a#1/0"]).await;
}

#[tokio::test]
async fn synced_follows_the_first_report_of_every_task_handed_over() {
    let (executor, _gate) = gated(json!({}));
    let mut rig = Rig::start(executor).await;
    rig.run("a", json!([{"method": "gate"}])).await;
    rig.expect(&["execute a#1/0"]).await;
    // The executor went back to reading before it wrote that report, so this task meets a read in flight.
    rig.run("b", json!([{"method": "gate"}])).await;
    rig.tell("sync", json!({"round": 7})).await;
    rig.expect(&["execute b#1/0", "synced 7"]).await;
}

#[tokio::test]
async fn a_repeated_attempt_is_ignored_and_a_higher_one_replaces_it() {
    let (executor, gate) = gated(json!({}));
    let mut rig = Rig::start(executor).await;
    for attempt in [2, 2, 1, 3] {
        rig.send(task("a", json!([{"method": "gate"}]), json!({"attempt": attempt}))).await;
    }
    rig.expect(&["execute a#2/0", "execute a#3/0", "release a#2/0"]).await;
    gate.add_permits(1);
    rig.expect(&[r#"write a#3/0 "through""#]).await;
}

#[tokio::test]
async fn garbage_is_dropped_and_stages_out_of_range_fail_alone() {
    let mut rig = Rig::start(executor(json!({}))).await;
    let inbox = rig.ping.inbox.clone().unwrap();
    for garbage in ["", "{", "[1]", r#"{"method":"nope","params":1}"#, r#"{"method":"run_task","params":{}}"#] {
        rig.append(TASKS, garbage.to_owned()).await;
        rig.append(&inbox, garbage.to_owned()).await;
    }
    for range in [json!({"stage": u32::MAX, "until": u32::MAX}), json!({"until": 0}), json!({"until": 2})] {
        rig.send(task("bad", json!([{"method": "echo"}]), range)).await;
        assert_eq!(rig.written().await.error.unwrap().kind, "invalid_task");
    }
    assert_eq!(rig.call("echo", json!(1)).await, Ok(json!(1)));
    rig.expect_quiet().await;
}

#[tokio::test]
async fn tasks_beyond_the_slots_in_one_entry_wait_a_while_for_one_and_are_then_handed_back() {
    let (executor, _gate) = gated(json!({"concurrency": 1}));
    let mut rig = Rig::start(executor).await;
    let calls = [("a", "echo"), ("b", "gate"), ("c", "echo")]
        .map(|(id, method)| json!({"method": "run_task", "params": task(id, json!([{"method": method}]), json!({}))}));
    rig.append(TASKS, json!(calls).to_string()).await;
    rig.expect(&["execute a#1/0", "write a#1/0 {}", "execute b#1/0", "release c#1/0"]).await;
}

#[tokio::test]
async fn a_task_from_an_unlisted_manager_is_reported_to_it() {
    let mut rig = Rig::start(executor(json!({}))).await;
    rig.send(task("a", json!([{"method": "echo"}]), json!({"reply_to": "dev.other.manager"}))).await;
    let mut lines = Vec::new();
    while lines.len() < 2 {
        let entries = rig.link.drain("dev.other.manager", Duration::from_secs(60)).await.unwrap();
        assert!(!entries.is_empty());
        lines.extend(entries.iter().flat_map(|entry| wire::decode(&entry.body)).map(|report| line(&report.unwrap())));
    }
    assert_eq!(lines, ["execute a#1/0", "write a#1/0 {}"]);
}
