//! The rows of `baton_output`.

use std::ops::Range;

use baton_shared::{
    Json, TaskId, json,
    wire::{Chunk, OutputPlace},
};

use super::{Result, Session, session::Value, statement::Columns};
use crate::lifecycle::{OutputReport, STATE_ROW, Task};

/// A read ends with the row that takes it past this.
const PAGE_BYTES: usize = 256 * 1024;

#[derive(Debug, Clone)]
pub struct OutputRow {
    pub task_id: TaskId,
    pub number: u32,
    /// Its `after_id`, `last_id`, `round`, `stage` and `steps`.
    pub numbers: [i64; 5],
    pub place: String,
    pub entries: String,
}

/// Those of a task's rows that are from before a point: its round, its stage, and the steps of that stage.
#[derive(Debug, Clone, Copy)]
pub struct OutputBefore<'a> {
    pub task_id: &'a TaskId,
    pub rows: &'a Range<u32>,
    pub point: [u32; 3],
}

impl OutputRow {
    pub fn new(task_id: TaskId, OutputReport { row, steps, chunk, place }: &OutputReport) -> Self {
        let numbers = [chunk.after as i64, place.last as i64, place.round.into(), place.stage.into(), (*steps).into()];
        Self { task_id, number: *row, numbers, place: json::to_text(place), entries: json::to_text(&chunk.entries) }
    }

    pub fn of_state(task_id: TaskId, id: u64, state: &Json) -> Self {
        let (numbers, entries) = ([0, id as i64, 0, 0, 0], state.text().to_owned());
        Self { task_id, number: STATE_ROW, numbers, place: String::new(), entries }
    }

    pub(super) fn columns(rows: &[Self]) -> Columns<'_> {
        let mut columns = vec![
            ("task_id", Value::texts(rows.iter().map(|row| row.task_id.as_str()))),
            ("number", Value::ints(rows.iter().map(|row| row.number.into()))),
            ("place", Value::texts(rows.iter().map(|row| row.place.as_str()))),
            ("entries", Value::texts(rows.iter().map(|row| row.entries.as_str()))),
        ];
        let numbers = ["after_id", "last_id", "round", "stage", "steps"].into_iter().enumerate();
        columns.extend(numbers.map(|(index, name)| (name, Value::ints(rows.iter().map(|row| row.numbers[index])))));
        columns
    }
}

impl Session {
    /// A page of those among these rows that end at or after the entry `from`, each with its number.
    pub async fn output_of(&mut self, id: &TaskId, rows: Range<u32>, from: u64) -> Result<Vec<(u32, Chunk)>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let sql = format!(
            "SELECT number, after_id, entries FROM (
                SELECT number, after_id, entries, sum(size) OVER (ORDER BY number) - size AS bytes_before FROM (
                    SELECT number, after_id, entries, octet_length(entries) AS size FROM baton_output
                    WHERE task_id = $1 AND number >= $2 AND number < $3 AND last_id >= $4 ORDER BY number LIMIT 512
                ) page
            ) sized WHERE bytes_before < {PAGE_BYTES} ORDER BY number"
        );
        let [start, end] = [rows.start, rows.end].map(i64::from);
        let found = self.query(sql, &[id.as_str().into(), start.into(), end.into(), (from as i64).into()]).await?;
        let entries = |text: &str| json::parse(text).unwrap_or_default();
        Ok(found
            .iter()
            .map(|row| (row.int(0) as u32, Chunk { after: row.int(1) as u64, entries: entries(&row.text(2)) }))
            .collect())
    }

    /// With the id of the entry that set it.
    pub async fn state_of(&mut self, task: &Task) -> Result<Option<(u64, Json)>> {
        if task.output.as_ref().is_none_or(|output| output.state.is_none()) {
            return Ok(None);
        }
        let sql = "SELECT last_id, entries FROM baton_output WHERE task_id = $1 AND number = $2";
        let rows = self.query(sql, &[task.id.as_str().into(), i64::from(STATE_ROW).into()]).await?;
        Ok(rows.first().and_then(|row| Some((row.int(0) as u64, json::parse(&row.text(1)).ok()?))))
    }

    pub(super) async fn read_last_output(&mut self, read: OutputBefore<'_>) -> Result<Option<(u32, OutputPlace)>> {
        let sql = "SELECT number, place FROM baton_output WHERE task_id = $1 AND number >= $2 AND number < $3
            AND (round, stage, steps) < ($4, $5, $6) ORDER BY number DESC LIMIT 1";
        let numbers = [read.rows.start, read.rows.end].into_iter().chain(read.point);
        let values: Vec<Value> =
            [read.task_id.as_str().into()].into_iter().chain(numbers.map(|number| i64::from(number).into())).collect();
        let rows = self.query(sql, &values).await?;
        Ok(rows.first().and_then(|row| Some((row.int(0) as u32, json::parse(&row.text(1)).ok()?))))
    }
}
