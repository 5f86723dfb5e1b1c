//! The commands that read tasks.

use anyhow::Result;
use baton_client::{Client, TaskFilter};
use baton_shared::{
    Status, TaskId,
    api::{GraphNode, Task},
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
    watch,
};

#[derive(clap::Args)]
pub struct Get {
    /// The task's id
    id: TaskId,
    /// Wait until it is done; exit 0 only if it finished
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Get {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let mut task = client.get(&self.id).await?;
        if self.wait && !task.done {
            task = watch::until_done(&client, &[self.id]).await?.pop().unwrap_or(task);
        }
        if self.remote.json {
            show::json(&task)?;
        } else {
            let steps = match client.steps(&task.id, true).await {
                // An older manager has no such route.
                Err(error) if error.status() == Some(404) => Vec::new(),
                steps => steps?,
            };
            let unread = if task.unread_messages > 0 { client.unread_messages(&task.id).await? } else { Vec::new() };
            let results = show::outcome::results(&client, &task).await?;
            show::print(&show::task::detail(&task, &steps, &unread, &results))?;
            print_failed_subtasks(&client, &task).await?;
        }
        Ok(if self.wait { Exit::of_tasks([&task]) } else { Exit::Success })
    }
}

async fn print_failed_subtasks(client: &Client, task: &Task) -> Result<()> {
    let mut filter = TaskFilter::default();
    (filter.status, filter.parent_id) = (vec![Status::Failed], Some(task.id.clone()));
    (filter.limit, filter.brief) = (Some(20), true);
    let page = client.list(&filter).await?;
    let row = |task: &Task| [task.id.to_string(), show::task::call(task), text::cut(&show::task::remark(task), 80)];
    if !page.tasks.is_empty() {
        show::print(&format!("\n{}", show::table(&["FAILED SUBTASK", "CALL", "ERROR"], page.tasks.iter().map(row))))?;
    }
    if page.next.is_some() {
        show::note("There are more: `baton errors --parent ID` counts them, and `baton list --parent ID` lists them.");
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Graph {
    /// The id of any task in the graph
    id: TaskId,
    #[command(flatten)]
    remote: Remote,
}

impl Graph {
    pub async fn execute(self) -> Result<Exit> {
        let graph = self.remote.client()?.graph(&self.id).await?;
        let row = |node: &GraphNode| {
            let before = Vec::from_iter(node.depends_on.iter().map(TaskId::as_str)).join(", ");
            let status = node.status.map_or("not found, or not for this token", Status::as_str).to_owned();
            [
                node.id.to_string(),
                text::or_dash(node.method.as_ref()),
                status,
                text::or_dash(node.error_type.as_ref()),
                before,
            ]
        };
        self.remote.list(
            &graph,
            &["ID", "METHOD", "STATUS", "ERROR TYPE", "DEPENDS ON"],
            graph.nodes.iter().map(row),
            "",
        )?;
        if graph.is_cut {
            show::note("There are more. Those that have not finished are shown first.");
        }
        Ok(Exit::Success)
    }
}

#[derive(clap::Args)]
pub struct History {
    /// The task's id
    id: TaskId,
    #[command(flatten)]
    remote: Remote,
}

impl History {
    pub async fn execute(self) -> Result<Exit> {
        let history = self.remote.client()?.history(&self.id).await?;
        if self.remote.json {
            show::json(&history)?;
        } else {
            let rows = history.into_iter().map(|entry| {
                [
                    entry.at.to_string(),
                    entry.status.to_string(),
                    entry.stage.to_string(),
                    entry.attempt.to_string(),
                    text::or_dash(entry.executor_id),
                    text::cut(&entry.reason.unwrap_or_default(), 120)
                        + &entry.actor.map(|actor| format!(" ({actor})")).unwrap_or_default(),
                ]
            });
            show::print(&show::table(&["AT", "STATUS", "STAGE", "ATTEMPT", "EXECUTOR", "REASON"], rows))?;
        }
        Ok(Exit::Success)
    }
}

#[derive(clap::Args)]
pub struct Steps {
    /// The task's id
    id: TaskId,
    #[command(flatten)]
    remote: Remote,
}

impl Steps {
    pub async fn execute(self) -> Result<Exit> {
        let steps = self.remote.client()?.steps(&self.id, !self.remote.json).await?;
        self.remote.list(
            &steps,
            &show::task::STEP_COLUMNS,
            steps.iter().map(show::task::step),
            "It has recorded no steps.",
        )?;
        Ok(Exit::Success)
    }
}
