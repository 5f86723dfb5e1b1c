//! A task's state, and the end of its stream.

use baton_shared::{
    api::{StreamEntry, apply_resets},
    json,
    wire::Emitted,
};
use maud::{Markup, html};

use super::widgets::value;
use crate::{
    api::{Api, Outcome},
    lifecycle::Task,
};

/// Only so many of its last rows are read, and only so many pages of those.
const ROWS: u32 = 256;
const PAGES: usize = 4;

pub async fn output(api: &Api, task: &Task) -> Outcome<Markup> {
    let Some(output) = &task.output else { return Ok(html! {}) };
    let mut sql = api.node.reader().await?;
    let state = sql.state_of(task).await?;
    let (mut rows, mut entries) =
        (output.rows.end.saturating_sub(ROWS).max(output.rows.start)..output.rows.end, Vec::new());
    let has_older = rows.start > output.rows.start;
    for _ in 0..PAGES {
        for (row, chunk) in sql.output_of(&task.id, rows.clone(), 0).await? {
            entries.extend(chunk.entries.iter().filter_map(Emitted::shown));
            rows.start = row + 1;
        }
    }
    let entries = apply_resets(entries);
    Ok(html! {
        @if let Some((_, state)) = state { section #task-state.card { h2 { "State" } (value(&state)) } }
        @if !entries.is_empty() {
            section #stream.card {
                h2 { "Stream" }
                @if has_older || !rows.is_empty() { p.why { "This is a part. " code { "baton stream" } " shows it all." } }
                div.log tabindex="0" role="region" aria-label="Stream" {
                    @for run in entries.chunk_by(|a, b| a.source == b.source) {
                        p.quiet data-key=(run[0].id) { (run[0].source.as_deref().unwrap_or_default()) }
                        pre { (as_text(run)) }
                    }
                }
            }
        }
    })
}

/// Texts run on, as a model's tokens do, and each other value has a line.
fn as_text(entries: &[StreamEntry]) -> String {
    entries
        .iter()
        .map(|entry| json::string(entry.value.raw()).unwrap_or_else(|| format!("{}\n", entry.value)))
        .collect()
}
