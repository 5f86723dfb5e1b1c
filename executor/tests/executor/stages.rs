use baton_executor::{Context, Failure, Json};
use baton_shared::limits::MIB;
use serde_json::json;

use crate::rig::{Rig, executor, task};

#[tokio::test]
async fn stages_run_in_order_with_templates_and_conditions() {
    let mut rig = Rig::start(executor(json!({"data": {"zone": "eu"}}))).await;
    let commands = json!([
        {"method": "echo", "params": {"n": "[kws.n]"}},
        {"method": "fail", "condition": {"0.n": {"gt": 5}}},
        {"method": "echo", "params": ["[0.n]", "[1]", "[executor.zone]"]},
        {"method": "echo", "params": "[kws.missing]"},
        {"method": "echo"},
    ]);
    rig.send(task("a", commands, json!({"kws": {"n": 5}}))).await;
    rig.expect(&["execute a#1/0", r#"write a#1/0 {"n":5}"#, "write a#1/1 skipped"]).await;
    rig.expect(&["execute a#1/2", r#"write a#1/2 [5,null,"eu"]"#, "write a#1/3 !template"]).await;
    rig.expect_quiet().await;
}

#[tokio::test]
async fn an_attempt_runs_only_from_stage_to_until() {
    let mut rig = Rig::start(executor(json!({}))).await;
    let commands = json!([{"method": "fail"}, {"method": "echo", "params": "[0]"}, {"method": "fail"}]);
    rig.send(task("a", commands, json!({"stage": 1, "until": 2, "results": [7]}))).await;
    rig.expect(&["execute a#1/1", "write a#1/1 7"]).await;
    rig.expect_quiet().await;
}

#[tokio::test]
async fn the_built_in_methods_work_and_a_missing_one_lists_them() {
    let mut rig = Rig::start(executor(json!({}))).await;
    assert_eq!(rig.call("sleep", json!({"seconds": 0.01})).await, Ok(json!(null)));
    assert_eq!(rig.call("sleep", json!({"seconds": -1})).await.unwrap_err().kind, "invalid_params");
    assert_eq!(rig.call("fail", json!({"message": "no"})).await, Err(Failure::new("error", "no")));
    let missing = Failure::new("method_not_found", "the executor has no method `ecko`; it has echo, fail, sleep");
    assert_eq!(rig.call("ecko", json!({})).await, Err(missing));
}

#[tokio::test]
async fn a_stage_is_bound_by_its_own_timeout_and_by_the_budget() {
    let mut rig = Rig::start(executor(json!({}))).await;
    rig.run("a", json!([{"method": "sleep", "params": {"seconds": 600}, "max_timeout": 0.02}])).await;
    let error = rig.written().await.error.unwrap();
    assert!(error.kind == "timeout" && error.message.contains("its max_timeout"), "{error}");

    // Any one of these fits the budget; together they do not.
    let nap = json!({"method": "sleep", "params": {"seconds": 0.05}, "max_timeout": 600});
    rig.send(task("b", json!(vec![nap; 20]), json!({"budget": 0.2}))).await;
    let error = loop {
        if let Some(error) = rig.written().await.error {
            break error;
        }
    };
    assert!(error.kind == "timeout" && error.message.contains("max_exec_timeout"), "{error}");
}

#[tokio::test]
async fn a_revert_is_given_the_result_and_the_failures() {
    async fn undo(params: Json, stage: Context) -> Result<serde_json::Value, Failure> {
        let seen = (stage.action(), stage.idempotency_key(), stage.result(), &stage.failures()[0].message);
        Ok(json!([params, seen]))
    }
    let mut rig = Rig::start(executor(json!({})).method("undo", undo)).await;
    let revert = json!({"method": "undo", "params": {"n": "[0]"}});
    let commands = json!([{"method": "fail", "condition": {"kws.never": 1}, "revert": revert}, {"method": "fail"}]);
    rig.send(task("a", commands, json!({"action": "revert", "results": [7], "failures": [{"message": "why"}]}))).await;
    let result: serde_json::Value = rig.written().await.result.unwrap().decode().unwrap();
    assert_eq!(json!([result[0]["n"], result[0]["result"], result[0]["failures"][0]["message"]]), json!([7, 7, "why"]));
    assert_eq!(result[1], json!(["revert", "job-0-revert", 7, "why"]));
    rig.expect_quiet().await;
}

#[tokio::test]
async fn results_past_a_limit_fail_for_good() {
    let text = |bytes: usize, _: Context| async move { Ok::<_, Failure>("x".repeat(bytes - 2)) };
    let nest = |levels: usize, _: Context| async move {
        Ok::<_, Failure>(("[".repeat(levels) + &"]".repeat(levels)).parse::<Json>()?)
    };
    let mut rig = Rig::start(executor(json!({})).method("text", text).method("nest", nest)).await;
    assert!(rig.call("nest", json!(64)).await.is_ok());
    for (method, size, limit) in [("text", 4 * MIB + 1, "4 MiB"), ("nest", 65, "64 levels")] {
        let error = rig.call(method, json!(size)).await.unwrap_err();
        assert!(error.kind == "result_too_large" && error.permanent && error.message.contains(limit), "{error}");
    }

    rig.run("a", json!(vec![json!({"method": "text", "params": 4 * MIB}); 17])).await;
    for _ in 0..16 {
        assert_eq!(rig.written().await.error, None);
    }
    assert!(rig.written().await.error.unwrap().message.contains("64 MiB"));
}
