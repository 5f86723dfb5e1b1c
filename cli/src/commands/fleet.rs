//! The commands about the system as a whole.

use std::time::Duration;

use anyhow::Result;
use baton_shared::{ExecutorId, Status, api};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

#[derive(clap::Args)]
pub struct Executors {
    #[command(flatten)]
    remote: Remote,
}

impl Executors {
    pub async fn execute(self) -> Result<Exit> {
        let executors = self.remote.client()?.executors().await?;
        let rows = executors.iter().map(|executor| {
            let methods: Vec<_> = executor.methods.iter().map(|method| method.as_str()).collect();
            [
                executor.id.to_string(),
                executor.app_name.to_string(),
                format!("{}/{}{}", executor.running, executor.slots, if executor.draining { ",draining" } else { "" }),
                baton_shared::brief(executor.ping_age.get()),
                text::age(executor.joined_at),
                format!("{}{}", executor.version, if executor.canary { ",canary" } else { "" }),
                text::cut(&methods.join(", "), 80),
            ]
        });
        let header = ["ID", "APP", "BUSY", "PING AGE", "UP", "VERSION", "METHODS"];
        self.remote.list(&executors, &header, rows, "No executor is alive. Start one with `baton worker TARGET`.")
    }
}

#[derive(clap::Args)]
pub struct Drain {
    /// The executor's id, as `baton executors` shows it
    id: ExecutorId,
    /// Wait until it runs nothing
    #[arg(long)]
    wait: bool,
    /// Let it take tasks again
    #[arg(long, conflicts_with = "wait")]
    resume: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Drain {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let mut executor = match self.resume {
            true => client.resume_executor(&self.id).await?,
            false => client.drain_executor(&self.id).await?,
        };
        // It may begin a task before it hears, so two looks in a row must find it idle.
        let mut idle_looks = 0;
        while self.wait && idle_looks < 2 {
            show::status(&format!("{} still running", executor.running));
            tokio::time::sleep(Duration::from_millis(500)).await;
            let found = client.executors().await?.into_iter().find(|executor| executor.id == self.id);
            executor = found.unwrap_or(api::Executor { running: 0, ..executor });
            idle_looks = if executor.running == 0 { idle_looks + 1 } else { 0 };
        }
        show::status("");
        let state = if executor.draining { "takes no more tasks" } else { "takes tasks" };
        match self.remote.json {
            true => show::json(&executor)?,
            false => {
                show::print(&text::line(&format!("{} {state}, and is running {}.", executor.id, executor.running)))?
            }
        }
        Ok(Exit::Success)
    }
}

#[derive(clap::Args)]
pub struct Stats {
    #[command(flatten)]
    remote: Remote,
}

impl Stats {
    pub async fn execute(self) -> Result<Exit> {
        let stats = self.remote.client()?.stats().await?;
        if self.remote.json {
            show::json(&stats)?;
            return Ok(Exit::Success);
        }
        show::print(&table(&stats))?;
        for (name, app) in &stats.apps {
            if let Some(warning) = &app.warning {
                show::note(format_args!("warning: {name}: {warning}"));
            }
        }
        Ok(Exit::Success)
    }
}

/// A row for each application and one for all, with a column for each status that some task has.
fn table(stats: &api::Stats) -> String {
    let statuses: Vec<Status> =
        stats.tasks.iter().filter(|(_, count)| **count > 0).map(|(status, _)| *status).collect();
    let row = |name: &str, app: &api::AppStats| {
        let name = format!("{name}{}", if app.limits.paused { " (paused)" } else { "" });
        let oldest = text::or_dash(app.oldest_due.map(text::age));
        let counts = statuses.iter().map(|status| app.tasks.get(status).unwrap_or(&0).to_string());
        let backlog = match app.held_by_keys {
            0 => app.backlog.to_string(),
            held => format!("{}, and {held} wait for a key", app.backlog),
        };
        let fixed = [name, app.executors.to_string(), app.slots.to_string(), backlog, oldest];
        fixed.into_iter().chain(counts).collect::<Vec<_>>()
    };
    let apps = || stats.apps.values();
    let all = api::AppStats {
        tasks: stats.tasks.clone(),
        executors: apps().map(|app| app.executors).fold(0, u32::saturating_add),
        slots: apps().map(|app| app.slots).fold(0, u32::saturating_add),
        backlog: apps().map(|app| app.backlog).sum(),
        held_by_keys: apps().map(|app| app.held_by_keys).sum(),
        oldest_due: apps().filter_map(|app| app.oldest_due).min(),
        ..Default::default()
    };
    let mut header = vec!["APP", "EXECUTORS", "SLOTS", "BACKLOG", "OLDEST DUE"];
    header.extend(statuses.iter().map(|status| status.as_str()));
    let rows = stats.apps.iter().map(|(name, app)| row(if name.is_empty() { "(not routed)" } else { name }, app));
    show::table(&header, rows.chain((stats.apps.len() != 1).then(|| row("(all)", &all))))
}
