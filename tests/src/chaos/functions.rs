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
    stage("function", parts).with(json!({"templates": false}))
}

/// Each is its own idempotency key, and the first is sent again.
pub const NOTES: [&str; 3] = ["one", "two", "one"];

pub fn check<'a>(task: &'a Value, calls: &Calls<'a>) -> Verdict {
    let result = &task["result"][1];
    let taken = MESSAGES.map(|place| text(&result[place]));
    require(taken == ["one", "two", "timeout"], || format!("it took the messages {taken:?}"))?;
    for (place, action) in STEPS {
        let runs = calls.of(text(&task["id"]), 1, action);
        let recorded = runs.iter().find(|run| run.returned().is_some_and(|(_, value)| value == result[place]));
        let recorded = recorded.ok_or_else(|| format!("no run of {action} returned {}", result[place]))?;
        let is_last = runs.iter().all(|run| run.begin.attempt <= recorded.begin.attempt);
        require(is_last, || format!("{action} ran after it had been recorded"))?;
    }
    Ok(())
}
