use std::sync::{Arc, Barrier};

use baton_executor::{Context, Executor, Failure, Json, Shutdown, Stage, Streams, TaskSpec};
use baton_shared::{limits, wire::Message};
use serde::Deserialize;
use serde_json::json;

use crate::rig::{Rig, TASKS, executor, task};

async fn same(params: Json, _: Context) -> Result<Json, Failure> {
    Ok(params)
}

#[tokio::test]
async fn json_passes_through_a_handler_unchanged() {
    let mut rig = Rig::start(executor(json!({})).method("same", same)).await;
    let value = r#"[1e400,0.10,123456789012345678901234567890,{},[],"\u0000"]"#;
    let params = task("a", json!([{"method": "same", "params": "HERE"}]), json!({}));
    rig.append(TASKS, json!({"method": "run_task", "params": params}).to_string().replace("\"HERE\"", value)).await;
    assert_eq!(rig.written().await.result.unwrap().text(), value);
}

#[tokio::test]
async fn params_are_typed_and_state_is_shared() {
    #[derive(Deserialize)]
    struct Params {
        numbers: Vec<u32>,
    }
    async fn sum(params: Params, stage: Context) -> Result<u32, Failure> {
        Ok(stage.state::<u32>()? + params.numbers.iter().sum::<u32>())
    }
    let mut rig = Rig::start(executor(json!({})).state(100u32).method("sum", sum)).await;
    assert_eq!(rig.call("sum", json!({"numbers": [1, 2]})).await, Ok(json!(103)));
    let error = rig.call("sum", json!({"numbers": [1, "two"]})).await.unwrap_err();
    assert!(error.kind == "invalid_params" && error.permanent, "{error}");
    assert!(error.message.starts_with("params.numbers[1]: "), "{error}");
}

#[tokio::test]
async fn a_panic_fails_only_its_stage() {
    async fn boom(text: String, _: Context) -> Result<(), Failure> {
        panic!("{text}")
    }
    let mut rig = Rig::start(executor(json!({"concurrency": 1})).method("boom", boom)).await;
    assert_eq!(rig.call("boom", json!("oops")).await, Err(Failure::new("panic", "oops")));
    assert_eq!(rig.call("echo", json!(1)).await, Ok(json!(1)));
}

#[tokio::test]
async fn progress_is_coalesced_and_the_last_report_is_kept() {
    async fn count((): (), stage: Context) -> Result<(), Failure> {
        (1..=10_000).for_each(|n| stage.progress(f64::from(n) / 10_000.0, n.to_string()));
        Ok(())
    }
    let mut rig = Rig::start(executor(json!({})).method("count", count)).await;
    rig.run("a", json!([{"method": "count"}])).await;
    rig.expect(&["execute a#1/0"]).await;
    let mut reports = Vec::new();
    while let Message::Progress(report) = rig.next().await {
        reports.push((report.progress.fraction, report.progress.message));
    }
    assert_eq!(reports.last(), Some(&(1.0, "10000".to_owned())));
    assert!(reports.len() < 1_000);
}

#[tokio::test]
async fn subtasks_go_with_the_result_and_end_the_attempt() {
    async fn fan_out(count: usize, stage: Context) -> Result<(), Failure> {
        let subtask = TaskSpec::new([Stage::new("echo".parse()?, None)]);
        (0..count).try_for_each(|_| stage.spawn(subtask.clone()))
    }
    let mut rig = Rig::start(executor(json!({})).method("fan_out", fan_out)).await;
    rig.run("a", json!([{"method": "fan_out", "params": 2}, {"method": "echo"}])).await;
    assert_eq!(json!(rig.written().await.subtasks), json!(vec![json!({"commands": [{"method": "echo"}]}); 2]));
    rig.expect_quiet().await;

    rig.run("b", json!([{"method": "fan_out", "params": limits::SUBTASKS + 1}])).await;
    let report = rig.written().await;
    assert!(report.subtasks.is_empty() && report.error.unwrap().message.contains("limit of 100000"));
}

#[tokio::test]
async fn timeouts_and_pings_go_on_while_every_thread_of_the_application_is_blocked() {
    async fn block((): (), stage: Context) -> Result<(), Failure> {
        let barrier = stage.state::<Arc<Barrier>>()?;
        barrier.wait();
        barrier.wait();
        Ok(())
    }
    let barrier = Arc::new(Barrier::new(2));
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let executor = executor(json!({})).state(barrier.clone()).method("block", block).method("same", same);
    let mut rig = Rig::start_on(executor, runtime.handle()).await;
    rig.run("a", json!([{"method": "block"}])).await;
    barrier.wait();
    rig.run("b", json!([{"method": "same", "max_timeout": 0.02}])).await;
    rig.expect(&["execute a#1/0", "execute b#1/0", "write b#1/0 !timeout"]).await;
    rig.tell("stop_task", json!({"task_id": "a", "attempt": 1})).await;
    rig.expect(&["release a#1/0"]).await;
    rig.ping_where(|ping| ping.tasks.is_empty()).await;
    barrier.wait();
    runtime.shutdown_background();
}

#[tokio::test]
async fn a_bad_name_or_a_bad_setting_is_refused_at_start() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let plain = || executor(json!({}));
    let cases: [(Executor, &str); 8] = [
        (plain().method("a", same).method("a", same), "`a` is registered twice"),
        (executor(json!({"methods": {"a": {"command": ["true"]}}})).method("a", same), "`a` is registered twice"),
        (plain().method("echo", same), "`echo` is reserved"),
        (plain().method("_MAP_", same), "`_MAP_` is reserved"),
        (plain().method("", same), "cannot name a method"),
        (executor(json!({"methods": {"a": {"url": "http://127.0.0.1:1", "headers": {"b c": "d"}}}})), "a: headers.b c"),
        (executor(json!({"workers": [{"command": ["true"]}]})), "workers[0]: cannot start"),
        (executor(json!({"metrics_listen": taken.local_addr().unwrap()})), "metrics_listen: cannot listen"),
    ];
    for (executor, expected) in cases {
        let error = crate::rig::soon(executor.run_on(Streams::in_process(), Shutdown::default())).await.unwrap_err();
        assert!(format!("{error:#}").contains(expected), "{error}");
    }
}
