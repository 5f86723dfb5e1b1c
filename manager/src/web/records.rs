//! A task's log, and the runs of a cron task.

use baton_shared::{
    Timestamp,
    api::{LogEntry, Run},
    brief,
};
use maud::{Markup, html};

use super::{
    times::{scheduled, time_of_day},
    widgets::{cut, number, status, table, text},
};
use crate::{
    api::{Api, Outcome},
    lifecycle::Task,
};

/// Of a long log, so many entries from each end are shown.
const LOG_START: usize = 500;
const LOG_END: usize = 3_000;

pub async fn log(api: &Api, task: &Task) -> Outcome<Markup> {
    let entries = api.node.reader().await?.logs_of(task, 0).await?.logs;
    if entries.is_empty() {
        return Ok(html! {});
    }
    let (start, rest) = entries.split_at(entries.len().min(LOG_START));
    let (middle, end) = rest.split_at(rest.len().saturating_sub(LOG_END));
    let lines = |entries: &[LogEntry]| {
        html! {
            @for run in entries.chunk_by(|a, b| (a.attempt, a.stage) == (b.attempt, b.stage)) {
                p.quiet data-key={ (run[0].attempt) " " (run[0].stage) } { "Attempt " (run[0].attempt) ", stage " (run[0].stage) }
                @for entry in run {
                    div class={ "entry " (entry.level.as_str()) } data-key=(entry.at.millis()) {
                        (time_of_day(entry.at))
                        span { (entry.level.as_str()) }
                        pre { (entry.message) }
                    }
                }
            }
        }
    };
    Ok(html! {
        section #log.card {
            h2 { "Log" }
            div.log tabindex="0" role="region" aria-label="Log" {
                (lines(start))
                @if !middle.is_empty() { p.why { code { "baton logs" } " also shows the " (number(middle.len() as u64)) " entries between these." } }
                (lines(end))
            }
        }
    })
}

pub fn duration(run: &Run) -> Markup {
    text(run.started_at.map_or("–".to_owned(), |began| brief(run.finished_at.since(began))))
}

pub async fn runs(api: &Api, task: &Task, now: Timestamp) -> Outcome<Markup> {
    if task.records.runs == 0 {
        return Ok(html! {});
    }
    let runs = api.node.reader().await?.runs_of(task).await?;
    let row = |run: &Run| {
        let error = html! { @if let Some(error) = &run.error { span.bad { (cut(&error.to_string(), 200)) } } };
        let [began, ended] =
            [run.started_at.unwrap_or(run.finished_at), run.finished_at].map(|at| scheduled(at, &task.spec, now));
        (run.finished_at, [status(run.status), began, ended, duration(run), html! { span.id { (run.job_id) } }, error])
    };
    Ok(html! {
        section #runs { h2 { "Runs" } (table(["Status", "Began", "Ended", "Lasted", "Run", "Error"], runs.iter().map(row))) }
    })
}
