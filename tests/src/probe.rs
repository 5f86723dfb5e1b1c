//! What the probe executor can be told to do, and the record that it keeps apart from Baton's.

use std::path::Path;

use baton_shared::{Failure, Json, Span, TaskSpec};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// One line of JSON for each [`Record`], in the directory where the executors run.
pub const RECORD: &str = "record.jsonl";

/// The params of the method `probe`, which acts on them in this order. Other fields are only recorded.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Script {
    /// Warnings for the task's log.
    pub log: Vec<String>,
    /// A fraction and a message.
    pub progress: Option<(f64, String)>,
    /// Waits until this file exists.
    pub wait_for: Option<String>,
    /// Blocks its thread until this file exists.
    pub block_until: Option<String>,
    /// Keeps its thread busy until this file exists.
    pub spin_until: Option<String>,
    pub sleep: Option<Span>,
    /// Ends the whole process with SIGKILL.
    pub abort: bool,
    pub panic: Option<String>,
    pub spawn: Vec<TaskSpec>,
    /// Fails until this stage of this task has failed so many times, on any executor.
    pub fail_times: Option<usize>,
    /// The error for `fail_times`. Given alone, it fails every call.
    pub error: Option<Failure>,
    /// The result is a string of this many bytes.
    pub result_bytes: Option<usize>,
    /// The result. With none it is `{task, stage, attempt, pid}`, which can be checked against the record.
    pub returns: Option<Json>,
    /// What to do in a revert, in place of all the above.
    pub on_revert: Option<Box<Script>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    Begin,
    /// It returned a result.
    End,
    /// It returned an error.
    Fail,
    /// It was dropped before it returned, or it panicked.
    Stop,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub event: Event,
    pub task: String,
    pub job: String,
    pub stage: u32,
    pub attempt: u32,
    /// `run`, `revert`, or `step` and its name.
    pub action: String,
    /// The idempotency key.
    pub key: String,
    pub method: String,
    pub pid: u32,
    /// UNIX milliseconds.
    pub at: i64,
    /// Only with `Begin`.
    pub params: Value,
}

/// A line that is still being written is left out.
pub fn read(path: &Path) -> Vec<Record> {
    let bytes = std::fs::read(path).unwrap_or_default();
    let lines = bytes.split_inclusive(|byte| *byte == b'\n').filter(|line| line.ends_with(b"\n"));
    // SIGKILL can cut a write short, and the next record then follows the stump.
    let whole = |line| {
        let line = String::from_utf8_lossy(line);
        let mut starts = line.match_indices(r#"{"event":"#);
        starts.find_map(|(start, _)| serde_json::from_str(&line[start..]).ok()).expect("a record")
    };
    lines.map(whole).collect()
}

/// The most calls that were running at once, by the order in which they were recorded.
pub fn most_at_once<'a>(records: impl IntoIterator<Item = &'a Record>) -> i32 {
    let steps = records.into_iter().map(|record| if record.event == Event::Begin { 1 } else { -1 });
    steps.fold((0, 0), |(running, most), step| (running + step, most.max(running + step))).1
}
