//! The rows of `baton_logs` and `baton_runs`.

use baton_shared::{
    AppName, Label, Status, TaskId, Timestamp,
    api::{LogEntry, LogLevel, Logs, Run},
    json,
    wire::LogLine,
};

use super::{Result, Session, session::Value, statement::Columns};
use crate::lifecycle::{EndedRun, LogReport, RUN_ROWS, Task};

/// The most failed runs that one request counts.
const MOST_FAILED_RUNS: usize = 10_000;

#[derive(Debug, Clone)]
pub struct LogRow {
    task_id: TaskId,
    /// Its number, position, stage and attempt.
    numbers: [i64; 4],
    lines: String,
}

#[derive(Debug, Clone)]
pub struct RunRow {
    task_id: TaskId,
    number: i64,
    app_name: Option<AppName>,
    failed_at: Option<i64>,
    body: String,
}

impl LogRow {
    pub fn new(task_id: TaskId, report: &LogReport) -> Self {
        let numbers = [report.row() as i64, report.position as i64, report.stage.into(), report.attempt.into()];
        Self { task_id, numbers, lines: json::to_text(&report.lines) }
    }

    pub(super) fn columns(rows: &[Self]) -> Columns<'_> {
        let numbers = ["number", "position", "stage", "attempt"].into_iter().enumerate();
        let mut columns = vec![("task_id", Value::texts(rows.iter().map(|row| row.task_id.as_str())))];
        columns.extend(numbers.map(|(index, name)| (name, Value::ints(rows.iter().map(|row| row.numbers[index])))));
        columns.push(("lines", Value::texts(rows.iter().map(|row| row.lines.as_str()))));
        columns
    }
}

impl RunRow {
    pub fn new(task: &Task, (before, run): &EndedRun) -> Self {
        let failed_at = (run.status == Status::Failed).then(|| run.finished_at.millis());
        let (task_id, app_name, number) = (task.id.clone(), task.spec.app_name.clone(), (before % RUN_ROWS) as i64);
        Self { task_id, number, app_name, failed_at, body: json::to_text(run) }
    }

    pub(super) fn columns(rows: &[Self]) -> Columns<'_> {
        vec![
            ("task_id", Value::texts(rows.iter().map(|row| row.task_id.as_str()))),
            ("number", Value::ints(rows.iter().map(|row| row.number))),
            ("app_name", Value::texts(rows.iter().map(|row| row.app_name.as_deref().unwrap_or_default()))),
            ("failed_at", Value::Ints(rows.iter().map(|row| row.failed_at).collect())),
            ("body", Value::texts(rows.iter().map(|row| row.body.as_str()))),
        ]
    }
}

impl Session {
    /// From the report at this position on.
    pub async fn logs_of(&mut self, task: &Task, from: u64) -> Result<Logs> {
        let sql = "SELECT position, stage, attempt, lines FROM baton_logs
                   WHERE task_id = $1 AND number < $2 AND position >= $3 ORDER BY position";
        let values = [task.id.as_str().into(), i64::from(task.records.log_rows()).into(), (from as i64).into()];
        let rows = if from < task.records.logs { self.query(sql, &values).await? } else { Vec::new() };
        let (mut logs, mut next, mut has_gap) = (Vec::new(), from, false);
        for row in rows {
            let (position, stage, attempt) = (row.int(0) as u64, row.int(1) as u32, row.int(2) as u32);
            let lines: Vec<LogLine> = json::parse(&row.text(3)).unwrap_or_default();
            let note = |first: &LogLine| LogLine(first.0, LogLevel::Warning, "… older lines are left out …".to_owned());
            has_gap |= position > next;
            let gap = lines.first().filter(|_| std::mem::take(&mut has_gap)).map(note);
            let entry = |LogLine(at, level, message)| LogEntry {
                at: Timestamp::from_millis(at),
                level,
                stage,
                attempt,
                message,
            };
            logs.extend(gap.into_iter().chain(lines).map(entry));
            next = position + 1;
        }
        Ok(Logs { logs, next: next.to_string() })
    }

    /// Newest first. A task with no schedule has only the one that it has ended with.
    pub async fn runs_of(&mut self, task: &Task) -> Result<Vec<Run>> {
        if task.records.runs == 0 {
            return Ok(Vec::from_iter(task.is_done().then(|| task.ended_run(None))));
        }
        let values = [task.id.as_str().into(), i64::from(task.records.run_rows()).into()];
        let rows = self.query("SELECT body FROM baton_runs WHERE task_id = $1 AND number < $2", &values).await?;
        let mut runs: Vec<Run> = rows.iter().filter_map(|row| json::parse(row.maybe_text(0)?).ok()).collect();
        runs.sort_by_key(|run| std::cmp::Reverse(run.finished_at));
        Ok(runs)
    }

    /// The last run of each of these cron tasks that has one.
    pub async fn last_runs(&mut self, tasks: &[Task]) -> Result<Vec<(TaskId, Run)>> {
        let tasks = || tasks.iter().filter(|task| task.records.runs > 0);
        let numbers = Value::ints(tasks().map(|task| ((task.records.runs - 1) % RUN_ROWS) as i64));
        let sql = "SELECT task_id, body FROM baton_runs WHERE task_id = {0} AND number = {1}";
        let rows = self.query_each(sql, &[Value::texts(tasks().map(|task| task.id.as_str())), numbers]).await?;
        Ok(rows
            .iter()
            .filter_map(|row| Some((TaskId::unchecked(&row.text(0)), json::parse(&row.text(1)).ok()?)))
            .collect())
    }

    /// The newest runs of cron tasks that failed between these times, each with its task and application.
    pub async fn failed_runs(&mut self, apps: Option<&[Label]>, times: [i64; 2]) -> Result<Vec<(TaskId, String, Run)>> {
        let mut values: Vec<Value> = times.map(Into::into).into();
        values.extend(apps.map(|apps| Value::texts(apps.iter().map(Label::as_str))));
        let sql = format!(
            "SELECT task_id, app_name, body FROM baton_runs WHERE failed_at >= $1 AND failed_at < $2 {}
             ORDER BY failed_at DESC LIMIT {MOST_FAILED_RUNS}",
            apps.map(|_| format!("AND app_name {}", self.among(3))).unwrap_or_default()
        );
        let rows = self.query(sql, &values).await?;
        let runs = rows
            .iter()
            .filter_map(|row| Some((TaskId::unchecked(&row.text(0)), row.text(1), json::parse(&row.text(2)).ok()?)));
        Ok(runs.collect())
    }
}
