use std::path::Path;

use baton_shared::limits::MIB;
use serde_json::{Value, json};

use crate::rig::{Rig, eventually, executor, task};

async fn with_method(method: Value) -> Rig {
    Rig::start(executor(json!({"methods": {"it": method}, "shutdown_grace": 0}))).await
}

async fn with_script(script: &str) -> Rig {
    with_method(json!({"command": ["sh", "-c", script]})).await
}

fn is_running(pid: &str) -> bool {
    let state = std::process::Command::new("ps").args(["-o", "stat=", "-p", pid]).output().unwrap().stdout;
    state.trim_ascii().first().is_some_and(|state| *state != b'Z')
}

async fn wait_until_dead(pid: &str) {
    eventually(|| (!is_running(pid)).then_some(())).await;
}

async fn pid_in(file: &Path) -> String {
    eventually(|| Some(std::fs::read_to_string(file).ok()?.strip_suffix('\n')?.to_owned())).await
}

#[tokio::test]
async fn params_become_arguments_with_no_shell() {
    let command = json!(["printf", "%s|", "[params.text]", "[params.a.b]", "[params.a]", "x [params.text]"]);
    let mut rig = with_method(json!({"command": command})).await;
    let result = rig.call("it", json!({"text": "$(id) \"; *", "a": {"b": 5}})).await;
    assert_eq!(result, Ok(json!(r#"$(id) "; *|5|{"b":5}|x [params.text]|"#)));

    for params in [json!({"a": {"b": 1}}), json!({"text": "a\u{0}b", "a": {"b": 1}})] {
        let error = rig.call("it", params).await.unwrap_err();
        assert!(error.kind == "invalid_params" && error.message.starts_with("params.text: "), "{error}");
    }
}

#[tokio::test]
async fn large_params_pass_through_a_filter_and_need_not_be_read() {
    let params = json!({"text": "x".repeat(2 * MIB)});
    let mut rig = with_method(json!({"command": ["cat"], "output": "json"})).await;
    assert!(rig.call("it", params.clone()).await == Ok(params.clone()));
    assert_eq!(with_script("echo unread").await.call("it", params).await, Ok(json!("unread")));
}

#[tokio::test]
async fn text_loses_one_newline_and_its_bad_bytes() {
    assert_eq!(with_script(r"printf 'a\377\n\n'").await.call("it", json!({})).await, Ok(json!("a\u{fffd}\n")));
}

#[tokio::test]
async fn the_environment_names_the_stage() {
    let script = "echo $BATON_TASK_ID $BATON_JOB_ID $BATON_STAGE $BATON_ATTEMPT $BATON_ACTION $BATON_IDEMPOTENCY_KEY \
                  $TRACEPARENT $OWN $(pwd)";
    let mut rig = with_method(json!({"command": ["sh", "-c", script], "env": {"OWN": "own"}, "cwd": "/"})).await;
    rig.send(task("a", json!([{"method": "it"}]), json!({"attempt": 4, "traceparent": "trace"}))).await;
    rig.expect(&["execute a#4/0", r#"write a#4/0 "a job 0 4 run job-0 trace own /""#]).await;
}

#[tokio::test]
async fn a_failure_says_how_the_program_ended() {
    let error = with_script("seq 100000 >&2; exit 3").await.call("it", json!({})).await.unwrap_err();
    assert!(error.message.starts_with("`sh` exited with code 3: ") && error.message.ends_with("99999\n100000"));
    assert!(error.message.len() < 5000 && !error.permanent);
    assert_eq!(error.details.unwrap().text(), r#"{"exit_code":3}"#);

    for (method, expected) in [
        (json!({"command": ["sh", "-c", "kill -9 $$"]}), "SIGKILL"),
        (json!({"command": ["/no/such/program"]}), "cannot start `/no/such/program`"),
        (json!({"command": ["echo", "{"], "output": "json"}), "the output of `echo` is not valid JSON"),
    ] {
        let error = with_method(method).await.call("it", json!({})).await.unwrap_err();
        assert!(error.message.contains(expected), "{error}");
    }
}

#[tokio::test]
async fn endless_output_fails_at_the_limit() {
    let error = with_script("yes; sleep 600").await.call("it", json!({})).await.unwrap_err();
    assert!(error.kind == "result_too_large" && error.permanent, "{error}");
}

#[tokio::test]
async fn children_that_hold_the_pipes_end_with_the_program() {
    let pid = with_script("sleep 600 & echo $!").await.call("it", json!({})).await.unwrap();
    wait_until_dead(pid.as_str().unwrap()).await;
}

#[tokio::test]
async fn children_end_when_the_stage_is_stopped_or_the_executor_leaves() {
    let directory = tempfile::tempdir().unwrap();
    let script = "trap '' TERM; sleep 600 & echo $! > $BATON_TASK_ID; wait";
    let mut rig = with_method(json!({"command": ["sh", "-c", script], "cwd": directory.path()})).await;
    rig.run("a", json!([{"method": "it"}])).await;
    rig.run("b", json!([{"method": "it"}])).await;
    let (a, b) = (pid_in(&directory.path().join("a")).await, pid_in(&directory.path().join("b")).await);

    rig.tell("stop_task", json!({"task_id": "a", "attempt": 1})).await;
    rig.expect(&["execute a#1/0", "execute b#1/0", "release a#1/0"]).await;
    wait_until_dead(&a).await;
    assert!(is_running(&b));

    rig.shutdown.stop.cancel();
    rig.expect(&["release b#1/0", "suspend_executor"]).await;
    wait_until_dead(&b).await;
}

#[tokio::test]
async fn children_end_when_the_stage_times_out() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("pid");
    let mut rig = with_method(json!({"command": ["sh", "-c", "sleep 600 & echo $! > \"$0\"; wait", file]})).await;
    // On a loaded machine, a short limit can pass before there is a child.
    for attempt in 1.. {
        rig.send(task("a", json!([{"method": "it"}]), json!({"attempt": attempt, "budget": 0.2 * f64::from(attempt)})))
            .await;
        assert_eq!(rig.written().await.error.unwrap().kind, "timeout");
        if file.metadata().is_ok_and(|file| file.len() > 0) {
            break;
        }
    }
    wait_until_dead(&pid_in(&file).await).await;
}
