use std::time::Duration;

use baton_executor::{Context, Failure, Json, testing::TestStage};
use baton_shared::wire::Message;
use serde_json::json;

use crate::rig::{Rig, executor, task};

async fn order((): (), ctx: Context) -> Result<(String, bool), Failure> {
    let key = ctx.step("charge it", || async { Ok(ctx.idempotency_key()) }).await?;
    ctx.sleep("rest", Duration::from_secs(3_600)).await?;
    Ok((key, ctx.receive("approval", Some(Duration::from_secs(60))).await?))
}

#[tokio::test]
async fn a_test_stage_keeps_steps_and_lets_time_pass() {
    let stage = TestStage::builder().step("approval", true).build();
    let first = order((), stage.context()).await.unwrap();
    assert!(first.0.ends_with("-0-charge%20it") && first.1, "{first:?}");
    assert_eq!(order((), stage.context()).await.unwrap(), first);
    assert_eq!(Vec::from_iter(stage.steps().into_iter().map(|(name, _)| name)), ["approval", "charge it", "rest"]);
    assert_eq!(order((), TestStage::new().context()).await.unwrap_err().kind, "timeout");

    let ctx = TestStage::new().context();
    let nested = ctx.step("outer", || ctx.sleep("inner", Duration::ZERO)).await;
    assert!(nested.unwrap_err().message.contains("cannot be nested"));
}

#[tokio::test]
async fn a_step_is_reported_before_its_wait_unless_the_manager_keeps_none() {
    let mut rig = Rig::start(executor(json!({})).method("order", order)).await;
    assert!(rig.call("order", json!(null)).await.unwrap_err().message.contains("manager is too old"));

    rig.send(task("a", json!([{"method": "order"}]), json!({"steps": [{"name": "removed"}], "open": []}))).await;
    rig.expect(&["execute a#1/0"]).await;
    let Message::WriteStep(step) = rig.next().await else { panic!("expected a step") };
    assert_eq!((step.number, step.result), (1, Json::string("job-0-charge%20it")));
    let Message::WriteWaits(waits) = rig.next().await else { panic!("expected a wait") };
    assert_eq!((waits.steps, json!(waits.open)), (2, json!([{"name": "rest", "sleep": 3600}])));
    let end = rig.written().await;
    assert_eq!((end.steps, end.wait_reports, json!(end.blocked)), (2, 1, json!("suspended")));
}

#[tokio::test]
async fn a_workers_bad_suspension_fails_only_its_stage() {
    // It sends its params as the params of `suspend`.
    let worker = r#"
import json, sys
print(json.dumps({"jsonrpc": "2.0", "method": "ready", "params": {"methods": ["waits"], "steps": True}}), flush=True)
for call in map(json.loads, sys.stdin):
    print(json.dumps({"jsonrpc": "2.0", "method": "suspend", "params": {"id": call["id"], **call["params"]["params"]}}))
    print(json.dumps({"jsonrpc": "2.0", "id": call["id"], "result": "ignored"}), flush=True)
"#;
    let mut rig =
        Rig::start(executor(json!({"workers": [{"command": ["python3", "-c", worker], "processes": 1}]}))).await;
    for (number, (params, cause)) in [
        (json!({}), "nothing to wait for"),
        (json!({"wait": {"name": "w"}}), "exactly one of"),
        (json!({"wait": {"name": "w", "sleep": "soon"}}), "wait.sleep"),
        (json!({"wait": {"name": "w", "sleep": 1, "timeout": 1}}), "only for a message"),
    ]
    .into_iter()
    .enumerate()
    {
        rig.send(task(&number.to_string(), json!([{"method": "waits", "params": params}]), json!({"steps": []}))).await;
        let error = rig.written().await.error.unwrap();
        assert!(error.kind == "invalid_step" && error.permanent && error.message.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_handler_emits_within_the_limit_of_an_entry() {
    let stage = TestStage::new();
    let ctx = stage.context();
    ctx.step("speak", || async { ctx.emit("a") }).await.unwrap();
    ctx.set_state(1).unwrap();
    ctx.set_state(2).unwrap();
    assert_eq!(ctx.emit("x".repeat(2 << 20)).unwrap_err().kind, "output_too_large");
    assert_eq!((stage.emitted(), stage.state()), (vec![Json::of(&"a")], Some(Json::of(&2))));
}
