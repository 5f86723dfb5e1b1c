use std::path::PathBuf;

use anyhow::{Context, Result};
use baton_shared::Invalid;

use crate::{exit::Exit, remote::Remote, show, task_file, watch};

#[derive(clap::Args)]
pub struct Submit {
    /// Tasks in YAML, JSON or JSON Lines; `-` is standard input
    file: PathBuf,
    /// Wait until they are done and print their results; exit 0 only if all finished
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Submit {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let file = task_file::load(&self.file)?;
        if self.wait {
            task_file::check_each(&self.file, &file.tasks, |task| match task.cron {
                Some(_) => Err(Invalid::at("cron", "a task that repeats is never done; submit it without --wait")),
                None => Ok(()),
            })?;
        }
        if !file.methods.is_empty() || !file.workers.is_empty() {
            show::note(
                "note: the file's `methods` and `workers` serve only `baton run` and `baton dev`, and are not sent; \
                 the manager's executors need methods of the same names",
            );
        }
        let ids = client.submit_all(&file.tasks).await.with_context(|| self.file.display().to_string())?;
        if self.wait {
            let tasks = watch::until_done(&client, &ids).await?;
            show::outcome::print(&client, &tasks, self.remote.json).await?;
            return Ok(Exit::of_tasks(&tasks));
        }
        if self.remote.json {
            show::json(&watch::fetch(&client, &ids).await.context("the tasks were submitted, but cannot be read")?)?;
        } else {
            show::print(&ids.iter().map(|id| show::text::line(id)).collect::<Vec<_>>().join("\n"))?;
        }
        Ok(Exit::Success)
    }
}
