//! The commands that change a task.

use std::path::Path;

use anyhow::Result;
use baton_client::Client;
use baton_shared::{
    Invalid, Json, Label, TaskId,
    api::{RetryOptions, Task},
    document,
};

use crate::{
    exit::{self, Exit},
    remote::Remote,
    show,
};

#[derive(clap::Args)]
pub struct Act {
    /// The tasks' ids
    #[arg(required = true, value_name = "ID")]
    ids: Vec<TaskId>,
    #[command(flatten)]
    remote: Remote,
}

impl Act {
    /// A task that refuses does not stop the rest, and the first refusal gives the exit code.
    pub async fn execute(self, action: impl AsyncFn(&Client, &TaskId) -> baton_client::Result<Task>) -> Result<Exit> {
        let client = self.remote.client()?;
        let mut first_refusal = None;
        for id in &self.ids {
            match action(&client, id).await {
                Ok(task) => print(&task, self.remote.json)?,
                Err(error) if matches!(error.status(), Some(404 | 409)) => {
                    let exit = exit::report(&anyhow::Error::new(error).context(id.clone()));
                    first_refusal.get_or_insert(exit);
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(first_refusal.unwrap_or(Exit::Success))
    }
}

pub async fn pause(client: &Client, id: &TaskId) -> baton_client::Result<Task> {
    let task = client.pause(id).await?;
    if task.status == baton_shared::Status::Executed {
        let id = show::text::line(id);
        show::note(format_args!("{id} pauses after its present stage or step. If that is its last, it ends as usual."));
    }
    if task.waits.iter().flat_map(|wait| &wait.sides).any(|side| side.subtasks > Some(0)) {
        show::note("The subtasks that it has made go on, unless they are paused too.");
    }
    Ok(task)
}

#[derive(clap::Args)]
pub struct Retry {
    /// Forget this step and all after it, and go on from there; the task may have finished
    #[arg(long, value_name = "NAME")]
    from_step: Option<Label>,
    /// The same for a stage, counted from 0; with --from-step, the stage that the step is in
    #[arg(long, value_name = "N")]
    from_stage: Option<u32>,
    /// Also revive the tasks that were cancelled because it failed
    #[arg(long)]
    dependents: bool,
    #[command(flatten)]
    tasks: Act,
}

impl Retry {
    pub async fn execute(self) -> Result<Exit> {
        let from = RetryOptions { from_step: self.from_step, from_stage: self.from_stage, dependents: self.dependents };
        self.tasks.execute(async |client, id| client.retry_from(id, &from).await).await
    }
}

#[derive(clap::Args)]
pub struct Message {
    /// The task's id
    id: TaskId,
    /// Any JSON value; `-` is standard input
    #[arg(allow_negative_numbers = true)]
    message: String,
    /// The name that a function receives it by
    #[arg(long)]
    name: Option<Label>,
    /// Messages that are sent with the same key count as one
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<Label>,
    #[command(flatten)]
    remote: Remote,
}

impl Message {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let text = match self.message.as_str() {
            "-" => document::read(Path::new("-")).map_err(|error| error.within("standard input"))?,
            _ => self.message,
        };
        let message: Json = text
            .parse()
            .map_err(|error| Invalid::at("the message", format!("{error}; text needs quotes, as in '\"yes\"'")))?;
        let task = client.send(&self.id, self.name.as_deref(), &message, self.idempotency_key.as_deref()).await?;
        print(&task, self.remote.json)?;
        Ok(Exit::Success)
    }
}

pub fn print(task: &Task, json: bool) -> Result<()> {
    if json { show::json(task) } else { show::print(&format!("{}  {}", show::text::line(&task.id), task.status)) }
}
