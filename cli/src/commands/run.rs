use std::{collections::HashSet, path::PathBuf};

use anyhow::{Context, Result};
use baton_client::{Client, TaskFilter};
use baton_shared::{
    Status, TaskId, TaskSpec,
    api::Task,
    config::Listen,
    daemon::{self, LogFormat, Shutdown},
};

use crate::{
    embedded::{self, DataDir, OnSignal},
    endless,
    exit::Exit,
    show, task_file, watch,
};

#[derive(clap::Args)]
pub struct Run {
    /// Tasks in YAML, JSON or JSON Lines, with any methods they need; `-` is standard input
    file: PathBuf,
    /// Print a JSON array of the tasks, in file order
    #[arg(long)]
    json: bool,
    /// Keep the tasks in this directory, so that an interrupted run resumes
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The most tasks to run at once
    #[arg(long, value_name = "N", default_value_t = embedded::CONCURRENCY, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    concurrency: u32,
}

impl Run {
    pub async fn execute(self) -> Result<Exit> {
        let mut file = task_file::load(&self.file)?;
        endless::refuse(&self.file, &file.tasks)?;
        if self.data.is_some() {
            task_file::give_lasting_ids(&mut file.tasks);
        }
        // A purged task could not be shown, and would run again on resuming.
        file.tasks.iter_mut().for_each(|task| (task.retention, task.failure_retention) = (None, None));

        daemon::init_logs(LogFormat::Text, "warn");
        let signals = Shutdown::on_signals().context("cannot listen for signals")?;
        let temporary;
        let (data, on_signal) = match &self.data {
            Some(path) => (DataDir::open(path)?, OnSignal::LetStagesEnd),
            None => {
                temporary = tempfile::tempdir().context("cannot make a temporary directory; check TMPDIR")?;
                (DataDir::open(temporary.path())?, OnSignal::StopStages)
            }
        };
        // Other users of the machine can reach the port.
        let token = uuid::Uuid::new_v4().to_string();
        let config = embedded::config(&file, self.concurrency, &data, Listen::On("127.0.0.1:0".into()), Some(token))?;
        let exit = embedded::serve(config, &signals, on_signal, embedded::run_executor, async |client| {
            self.run(client, &file.tasks).await
        });
        Ok(exit.await?.unwrap_or_else(|| {
            show::note(match self.data {
                Some(_) => "Interrupted. The same command goes on from here.",
                None => "Interrupted. Nothing is kept; a run with --data DIR can be resumed.",
            });
            Exit::Interrupted
        }))
    }

    async fn run(&self, client: &Client, specs: &[TaskSpec]) -> Result<Exit> {
        let ids = client.submit_all(specs).await.map_err(|error| {
            let place = match (&self.data, error.status()) {
                (Some(data), Some(409)) => format!(
                    "{} differs from what {} holds (to start afresh, give --data a new directory)",
                    self.file.display(),
                    data.display()
                ),
                _ => self.file.display().to_string(),
            };
            anyhow::Error::new(error).context(place)
        })?;
        let mut tasks = watch::until_done(client, &ids).await?;
        let mut failed_callbacks = Vec::new();
        if finish_the_rest(client).await? || specs.iter().any(|spec| spec.next_task.is_some()) {
            // `next_task` may have given one of them a new run.
            tasks = watch::fetch(client, &ids).await?;
        }
        if specs.iter().any(|spec| spec.on_success.is_some() || spec.on_failure.is_some()) {
            failed_callbacks = find_failed_callbacks(client, &tasks).await?;
        }
        show::outcome::print(client, &tasks, self.json).await?;
        for task in &failed_callbacks {
            show::note(format_args!("A callback did not finish: {}", show::outcome::describe(task, &[])));
        }
        Ok(Exit::of_tasks(tasks.iter().chain(&failed_callbacks)))
    }
}

/// Waits for what the file's tasks have set going: callbacks, and runs begun by `next_task`. Says if there were any.
async fn finish_the_rest(client: &Client) -> Result<bool> {
    let open: Vec<_> = Status::ALL.into_iter().filter(|status| *status != Status::Finished).collect();
    let mut waited = false;
    loop {
        // A list of many pages is no snapshot, so it is believed only if the counts stood still around it.
        let before = client.stats().await?.tasks;
        let ids: Vec<_> = find(client, &open, endless::will_end).await?.into_iter().map(|task| task.id).collect();
        if !ids.is_empty() {
            watch::until_done(client, &ids).await?;
            waited = true;
        } else if client.stats().await?.tasks == before {
            return Ok(waited);
        }
    }
}

/// Callbacks have no link to follow: they are the tasks made since `own` that are neither those nor subtasks.
async fn find_failed_callbacks(client: &Client, own: &[Task]) -> Result<Vec<Task>> {
    let ids: HashSet<&TaskId> = own.iter().map(|task| &task.id).collect();
    let start = own.iter().map(|task| task.created_at).min().unwrap_or_default();
    let is_callback = |task: &Task| task.created_at >= start && task.parent_id.is_none() && !ids.contains(&task.id);
    find(client, &[Status::Failed, Status::Cancelled], is_callback).await
}

async fn find(client: &Client, statuses: &[Status], wanted: impl Fn(&Task) -> bool) -> Result<Vec<Task>> {
    let mut filter = TaskFilter::default();
    (filter.status, filter.limit) = (statuses.to_vec(), Some(TaskFilter::MAX_LIMIT));
    let mut found = Vec::new();
    loop {
        let page = client.list(&filter).await?;
        found.extend(page.tasks.into_iter().filter(&wanted));
        filter.cursor = page.next;
        if filter.cursor.is_none() {
            return Ok(found);
        }
    }
}
