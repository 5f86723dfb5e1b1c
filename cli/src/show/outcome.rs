//! How tasks ended, for the commands that wait for them.

use anyhow::Result;
use baton_client::Client;
use baton_shared::{Json, Status, api::Task};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{task, text};
use crate::watch::REQUESTS;

/// Prints each task with its results or its error, in the order given.
pub async fn print(client: &Client, tasks: &[Task], json: bool) -> Result<()> {
    if json {
        return super::json(&tasks);
    }
    let described = stream::iter(tasks).map(async |task| results(client, task).await.map(|all| describe(task, &all)));
    let paragraphs: Vec<_> = described.buffered(REQUESTS).try_collect().await?;
    super::print(&paragraphs.join("\n"))?;
    let unfinished = tasks.iter().filter(|task| task.status != Status::Finished).count();
    if unfinished > 0 && tasks.len() > 1 {
        super::note(format_args!("{unfinished} of {} tasks did not finish", tasks.len()));
    }
    Ok(())
}

/// The overall results of a task that has finished.
pub async fn results(client: &Client, task: &Task) -> baton_client::Result<Vec<Json>> {
    if task.status != Status::Finished {
        return Ok(Vec::new());
    }
    match client.overall_results(&task.id).await {
        // A short `retention` has taken it since it was read.
        Err(error) if error.status() == Some(404) => Ok(task.result.last().cloned().into_iter().collect()),
        results => results,
    }
}

/// A heading, and under it the results or what went wrong.
pub fn describe(task: &Task, results: &[Json]) -> String {
    let took = task.finished_at.map(|end| format!(" in {}", baton_shared::brief(end.since(task.created_at))));
    let description = task.description.as_ref().map(|description| format!("  ({})", text::cut(description, 80)));
    let heading =
        format!("{}  {}{}{}", task.id, task.status, took.unwrap_or_default(), description.unwrap_or_default());
    let body = results.iter().map(task::result).chain(task::failures(task)).filter(|text| !text.is_empty());
    [text::line(&heading)].into_iter().chain(body.map(|text| text::indented(&text))).collect::<Vec<_>>().join("\n")
}
