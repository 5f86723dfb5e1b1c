//! The rows of `baton_steps`.

use std::ops::Range;

use baton_shared::{Label, TaskId, Timestamp, api::Step, json, limits::MIB};

use super::{Detail, Result, SMALL_ROW, Session, session::Value, statement::Columns};
use crate::lifecycle::Task;

/// A task, and the numbers of some of its steps.
pub type StepRange = (TaskId, Range<u32>);

/// A step with its task and its number. Its error is kept beside it as the text that is stored.
#[derive(Debug, Clone)]
pub struct StepRow {
    pub task_id: TaskId,
    pub number: u32,
    pub step: Step,
    error: Option<String>,
}

impl StepRow {
    pub fn new(task_id: TaskId, number: u32, step: Step) -> Self {
        Self { task_id, number, error: step.error.as_ref().map(json::to_text), step }
    }
}

pub(super) fn columns(rows: &[StepRow]) -> Columns<'_> {
    let ints = |get: fn(&StepRow) -> i64| Value::ints(rows.iter().map(get));
    let with_errors = rows.iter().rposition(|row| row.error.is_some()).map_or(0, |last| last + 1);
    vec![
        ("task_id", Value::texts(rows.iter().map(|row| row.task_id.as_str()))),
        ("number", ints(|row| row.number.into())),
        ("stage", ints(|row| row.step.stage.into())),
        ("name", Value::texts(rows.iter().map(|row| row.step.name.as_str()))),
        ("result", Value::texts(rows.iter().map(|row| row.step.result.text()))),
        ("error", Value::Texts(rows[..with_errors].iter().map(|row| row.error.as_deref()).collect())),
        ("started_at", ints(|row| row.step.started_at.millis())),
        ("finished_at", ints(|row| row.step.finished_at.millis())),
    ]
}

pub(super) fn keys(ranges: &[StepRange]) -> Columns<'_> {
    let keys = || ranges.iter().flat_map(|(id, numbers)| numbers.clone().map(move |number| (id, number)));
    vec![
        ("task_id", Value::texts(keys().map(|(id, _)| id.as_str()))),
        ("number", Value::ints(keys().map(|(_, number)| number.into()))),
    ]
}

impl Session {
    /// Each task's are in order. A row that something else has damaged is left out.
    pub async fn read_steps(&mut self, ranges: &[StepRange], detail: Detail) -> Result<Vec<(TaskId, Step)>> {
        let [result, error] = match detail {
            Detail::Whole => ["result".to_owned(), "error".to_owned()],
            Detail::Brief => {
                [("result", "null"), ("error", r#"{"message":"it is too large to show here"}"#)].map(|(name, other)| {
                    format!("CASE WHEN octet_length({name}) > {SMALL_ROW} THEN '{other}' ELSE {name} END")
                })
            }
        };
        let sql = format!(
            "SELECT task_id, name, stage, {result}, {error}, started_at, finished_at FROM baton_steps
             WHERE task_id = {{0}} AND number >= {{1}} AND number < {{2}} ORDER BY number"
        );
        let columns = [
            Value::texts(ranges.iter().map(|(id, _)| id.as_str())),
            Value::ints(ranges.iter().map(|(_, numbers)| numbers.start.into())),
            Value::ints(ranges.iter().map(|(_, numbers)| numbers.end.into())),
        ];
        let rows = self.query_each(&sql, &columns).await?;
        let steps = rows.into_iter().filter_map(|row| {
            let step = Step {
                name: Label::unchecked(row.maybe_text(1)?),
                stage: row.int(2).try_into().ok()?,
                result: json::parse(row.maybe_text(3)?).ok()?,
                error: row.maybe_text(4).map(json::parse).transpose().ok()?,
                started_at: Timestamp::from_millis(row.int(5)),
                finished_at: Timestamp::from_millis(row.int(6)),
            };
            Some((TaskId::unchecked(row.maybe_text(0)?), step))
        });
        Ok(steps.collect())
    }

    /// Those of a task's steps that have these numbers, for the API.
    pub async fn steps_of(&mut self, task: &Task, numbers: Range<u32>, detail: Detail) -> Result<Vec<Step>> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        let is_large = task.steps.all.bytes > MIB;
        let _turn = if is_large { self.1.large_reads.clone().acquire_owned().await.ok() } else { None };
        let steps = self.read_steps(&[(task.id.clone(), numbers)], detail).await?;
        Ok(steps.into_iter().map(|(_, step)| step).filter(|step| task.shows(step)).collect())
    }
}
