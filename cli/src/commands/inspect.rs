//! The commands that read tasks.

use anyhow::Result;
use baton_client::TaskFilter;
use baton_shared::{Status, TaskId, api::Task};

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
            show::print(&show::task::detail(&task, &steps, &show::outcome::results(&client, &task).await?))?;
        }
        Ok(if self.wait { Exit::of_tasks([&task]) } else { Exit::Success })
    }
}

#[derive(clap::Args)]
pub struct List {
    /// Only with one of these statuses: idle, queued, executed, suspended, waiting, paused, finished, failed, cancelled
    #[arg(long, value_delimiter = ',')]
    status: Vec<Status>,
    /// Only of this application
    #[arg(long, alias = "app-name", value_name = "NAME")]
    app: Option<String>,
    /// Only of this group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// Only the subtasks of this task
    #[arg(long, alias = "parent-id", value_name = "ID")]
    parent: Option<TaskId>,
    /// The most tasks to list
    #[arg(long, value_name = "N", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    limit: u32,
    #[command(flatten)]
    remote: Remote,
}

impl List {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        let mut filter = TaskFilter::default();
        (filter.status, filter.app_name) = (self.status, self.app);
        (filter.group, filter.parent_id) = (self.group, self.parent);
        filter.brief = !self.remote.json;
        let mut tasks = Vec::new();
        loop {
            filter.limit = Some((self.limit - tasks.len() as u32).min(TaskFilter::MAX_LIMIT));
            let page = client.list(&filter).await?;
            tasks.extend(page.tasks);
            filter.cursor = page.next;
            if filter.cursor.is_none() || tasks.len() >= self.limit as usize {
                break;
            }
        }
        self.remote.list(
            &tasks,
            &["ID", "APP", "STATUS", "STAGES", "AGE", "NOTE"],
            tasks.iter().map(row),
            "No tasks found.",
        )?;
        if filter.cursor.is_some() {
            show::note(format_args!("These are the newest {}; raise --limit for more.", tasks.len()));
        }
        Ok(Exit::Success)
    }
}

fn row(task: &Task) -> [String; 6] {
    [
        task.id.to_string(),
        text::or_dash(task.app_name.as_ref()),
        task.status.to_string(),
        format!("{}/{}", show::task::completed_stages(task), task.stages),
        text::age(task.created_at),
        text::cut(&show::task::remark(task), 60),
    ]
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
                    text::cut(&entry.reason.unwrap_or_default(), 120),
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
