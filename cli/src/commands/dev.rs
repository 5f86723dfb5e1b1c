use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use baton_client::{Client, Error};
use baton_shared::{
    Invalid, TaskId, TaskSpec,
    config::Listen,
    daemon::{self, LogFormat, Shutdown},
    document::TaskFile,
};

use crate::{
    embedded::{self, DataDir, ExecutorFlags, OnSignal},
    exit::Exit,
    show, task_file, watch,
};

#[derive(clap::Args)]
pub struct Dev {
    /// Methods to serve and tasks to start with; `-` is standard input
    file: Option<PathBuf>,
    /// Where to serve the API; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", env = "BATON_HTTP_LISTEN", default_value = "127.0.0.1:7420")]
    listen: Listen,
    /// The directory of the database, baton.db
    #[arg(long, value_name = "DIR", default_value = ".")]
    data: PathBuf,
    /// Require this token of every client; needed to listen beyond loopback
    #[arg(long, env = "BATON_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    #[command(flatten)]
    executor: ExecutorFlags,
}

impl Dev {
    pub async fn execute(self) -> Result<Exit> {
        if self.listen == Listen::Off {
            return Err(Invalid::at("--listen", "`baton dev` needs an address; 127.0.0.1:0 picks a free port").into());
        }
        let mut file = self.file.as_deref().map(TaskFile::load).transpose()?.unwrap_or_default();
        task_file::give_lasting_ids(&mut file.tasks);

        daemon::init_logs(LogFormat::Text, "info");
        let signals = Shutdown::on_signals().context("cannot listen for signals")?;
        let data = DataDir::open(&self.data)?;
        let token = self.token.filter(|token| !token.is_empty());
        let config = embedded::config(&file, &self.executor, &data, self.listen, token)?;
        let serving = embedded::serve(config, &signals, OnSignal::LetStagesEnd, async |client| {
            until_ready(client).await?;
            if let Some(path) = self.file.as_ref().filter(|_| !file.tasks.is_empty()) {
                submit(client, &file.tasks).await.with_context(|| path.display().to_string())?;
            }
            show::note(format_args!(
                "Baton is running, with its data in {}. Ctrl-C stops it.",
                data.database().display()
            ));
            show::print(&client.url())?;
            std::future::pending::<Result<()>>().await
        });
        serving.await.map(|_| Exit::Success)
    }
}

/// Scripts take the URL as the sign to begin, and the API listens a moment before the manager is ready.
async fn until_ready(client: &Client) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        match client.ready().await {
            Err(error) if error.is_transient() && Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            ready => return ready.context("the manager has not become ready"),
        }
    }
}

/// Editing the file and starting again is how `dev` is used, so a task that has changed replaces the stored one.
async fn submit(client: &Client, tasks: &[TaskSpec]) -> Result<()> {
    match client.submit_all(tasks).await {
        Err(error) if is_conflict(&error) => {}
        submitted => return Ok(submitted.map(drop)?),
    }
    for (id, task) in tasks.iter().filter_map(|task| Some((task.id.as_ref()?, task))) {
        if client.get(id).await.is_ok() && client.submit(task).await.is_err_and(|error| is_conflict(&error)) {
            show::note(format_args!("{id} has changed in the file, and starts afresh."));
            remove(client, id).await.with_context(|| format!("cannot replace {id}"))?;
        }
    }
    Ok(client.submit_all(tasks).await.map(drop)?)
}

async fn remove(client: &Client, id: &TaskId) -> Result<()> {
    match client.delete(id).await {
        Err(error) if is_conflict(&error) => {}
        deleted => return Ok(deleted?),
    }
    // It is running. If it has ended just now, there is nothing to cancel.
    client.cancel(id).await.map(drop).or_else(|error| if is_conflict(&error) { Ok(()) } else { Err(error) })?;
    watch::until_done(client, std::slice::from_ref(id)).await?;
    Ok(client.delete(id).await?)
}

fn is_conflict(error: &Error) -> bool {
    error.status() == Some(409)
}
