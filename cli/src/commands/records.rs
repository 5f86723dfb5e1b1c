//! The commands that read what is kept of how tasks have run.

use std::time::Duration;

use anyhow::Result;
use baton_shared::{
    TaskId,
    api::{LogEntry, MethodCounts, Range, Run},
    brief,
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

#[derive(clap::Args)]
pub struct Logs {
    /// The task's id
    id: TaskId,
    /// Go on printing until the task is done
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Logs {
    pub async fn execute(self) -> Result<Exit> {
        let (client, mut cursor, mut place, mut is_last) = (self.remote.client()?, None, None, !self.follow);
        loop {
            let page = client.logs(&self.id, cursor.as_deref()).await?;
            for entry in &page.logs {
                if self.remote.json {
                    show::json(entry)?;
                    continue;
                }
                if place.replace((entry.attempt, entry.stage)) != Some((entry.attempt, entry.stage)) {
                    show::print(&format!("attempt {}, stage {}", entry.attempt, entry.stage))?;
                }
                show::print(&line(entry))?;
            }
            if is_last {
                if page.logs.is_empty() && cursor.is_none() && !self.remote.json {
                    show::note("It has logged nothing.");
                }
                return Ok(Exit::Success);
            }
            (cursor, is_last) = (Some(page.next), client.wait(&self.id, Duration::from_millis(500)).await?.done);
        }
    }
}

/// Further lines of a message are set in, so that none can pass for an entry.
fn line(entry: &LogEntry) -> String {
    let message = text::block(entry.message.trim_end()).replace('\n', "\n    ");
    format!("  {}  {:7}  {message}", entry.at, entry.level.as_str())
}

#[derive(clap::Args)]
pub struct Runs {
    /// The task's id
    id: TaskId,
    #[command(flatten)]
    remote: Remote,
}

impl Runs {
    pub async fn execute(self) -> Result<Exit> {
        let runs = self.remote.client()?.runs(&self.id).await?;
        let row = |run: &Run| {
            let took = text::or_dash(run.started_at.map(|began| brief(run.finished_at.since(began))));
            let error = run.error.as_ref().map(|error| text::cut(&error.to_string(), 80)).unwrap_or_default();
            [text::or_dash(run.started_at), run.status.to_string(), took, run.job_id.to_string(), error]
        };
        self.remote.list(
            &runs,
            &["BEGAN", "STATUS", "TOOK", "RUN", "ERROR"],
            runs.iter().map(row),
            "No run has ended yet.",
        )
    }
}

#[derive(clap::Args)]
pub struct Activity {
    /// How far back: hour, day or week
    #[arg(long, default_value = "hour", value_parser = super::keyword::<Range>)]
    range: Range,
    /// Only this application
    #[arg(long, alias = "app-name", value_name = "NAME")]
    app: Option<String>,
    /// Only this method
    #[arg(long, value_name = "NAME")]
    method: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

impl Activity {
    pub async fn execute(self) -> Result<Exit> {
        let activity = self.remote.client()?.activity(self.range, self.app.as_deref(), self.method.as_deref()).await?;
        let row = |MethodCounts { app_name, method, counts }: &MethodCounts| {
            let [wait, duration] =
                [counts.mean_wait(), counts.mean_duration()].map(|mean| text::or_dash(mean.map(brief)));
            [app_name.clone(), method.clone(), counts.finished.to_string(), counts.failed.to_string(), wait, duration]
        };
        let header = ["APP", "METHOD", "FINISHED", "FAILURES", "MEAN WAIT", "MEAN DURATION"];
        let hint = format!("Nothing has started or ended in the last {}.", self.range.as_str());
        self.remote.list(&activity, &header, activity.methods.iter().map(row), &hint)?;
        if !self.remote.json && !activity.points.is_empty() {
            show::print(&format!("\n{}", show::chart::charts(&activity.points, self.range)))?;
        }
        Ok(Exit::Success)
    }
}
