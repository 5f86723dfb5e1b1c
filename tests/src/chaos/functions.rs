//! Tasks whose second stage is a durable function: what they do, the messages that they are sent, and their checks.

use serde_json::{Value, json};

use super::{
    calls::Calls,
    check::{Verdict, require},
    outcome::text,
};
use crate::{With, stage};

/// The place of each step in the function's result.
const STEPS: [(usize, &str); 3] = [(0, "step first"), (3, "step second"), (7, "step third")];
const MESSAGES: [usize; 3] = [2, 5, 6];
pub const GATHERED: usize = 4;

/// `script` is what each step does.
pub fn function(script: &Value, subtasks: Vec<Value>) -> Value {
    let step = |name| json!({"step": name, "script": script});
    let parts = json!([
        step("first"),
        {"sleep": "rest", "time": "30ms"},
        {"receive": "note"},
        step("second"),
        {"gather": "parts", "tasks": subtasks, "concurrency": 2},
        {"receive": "note"},
        {"catch": {"receive": "note", "timeout": "30ms"}},
        step("third"),
    ]);
    stage_of(parts)
}

/// It takes one message in a race, beside a step, and the other after it has continued as new.
pub fn racer(script: &Value) -> Value {
    let race = |time| json!({"race": [[{"receive": "note"}], [{"sleep": "late", "time": time}]]});
    let step = |name| json!({"step": name, "script": script});
    stage_of(json!([
        {"together": [[race("1h")], [step("first")]]},
        {"again": [{"first": "note", "time": "1h"}, step("second"), race("30ms")]},
    ]))
}

/// It waits until it is cancelled, and then tidies up.
pub fn tidier(script: &Value) -> Value {
    let step = |name| json!({"step": name, "script": script});
    stage_of(json!([{"catch": {"receive": "never"}}, step("tidy"), {"sleep": "rest", "time": "30ms"}, step("tidied")]))
}

fn stage_of(parts: Value) -> Value {
    stage("function", parts).with(json!({"templates": false}))
}

/// Each is its own idempotency key, and the first is sent again.
pub const NOTES: [&str; 3] = ["one", "two", "one"];

pub fn check<'a>(task: &'a Value, calls: &Calls<'a>) -> Verdict {
    let result = &task["result"][1];
    let taken = MESSAGES.map(|place| text(&result[place]));
    require(taken == ["one", "two", "timeout"], || format!("it took the messages {taken:?}"))?;
    STEPS.into_iter().try_for_each(|(place, action)| check_step(task, calls, action, &result[place]))
}

pub fn check_racer<'a>(task: &'a Value, calls: &Calls<'a>) -> Verdict {
    let result = &task["result"][1];
    let (together, unread) = (&result[0][0], &task["unread_messages"]);
    let taken = json!([together[0][0], result[1], result[3]]);
    require(taken == json!([[0, ["one"]], "two", [1, [null]]]), || format!("its races gave {taken}"))?;
    require(unread.as_u64().unwrap_or(0) == 0, || format!("it has left {unread} messages"))?;
    check_step(task, calls, "step first", &together[1][0]).and(check_step(task, calls, "step second", &result[2]))
}

pub fn check_tidier<'a>(task: &'a Value, calls: &Calls<'a>) -> Verdict {
    let has_run = |action| calls.of(text(&task["id"]), 1, action).iter().any(|run| run.returned().is_some());
    let has_tidied = has_run("step tidy") && has_run("step tidied") && task["revert_error"].is_null();
    require(has_tidied, || format!("it has not tidied up: {}", task["revert_error"]))?;
    require(calls.of(text(&task["id"]), 2, "run").is_empty(), || "its next stage ran after its cleanup".to_owned())
}

fn check_step<'a>(task: &'a Value, calls: &Calls<'a>, action: &'a str, result: &Value) -> Verdict {
    let runs = calls.of(text(&task["id"]), 1, action);
    let recorded = runs.iter().find(|run| run.returned().is_some_and(|(_, value)| value == *result));
    let recorded = recorded.ok_or_else(|| format!("no run of {action} returned {result}"))?;
    let is_last = runs.iter().all(|run| run.begin.attempt <= recorded.begin.attempt);
    require(is_last, || format!("{action} ran after it had been recorded"))
}
