use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use baton_client::{Client, Error};
use baton_executor::Executor;
use baton_shared::{
    Invalid, TaskId, TaskSpec,
    config::{Config, Listen, Role, Secret},
    daemon::{self, LogFormat, Shutdown},
    document::TaskFile,
    streams::Streams,
};
use tokio::sync::Notify;

use crate::{
    embedded::{self, DataDir, OnSignal},
    exit::Exit,
    reload, show,
    target::{Target, WorkerFlags},
    task_file, watch,
};

#[derive(clap::Args)]
pub struct Dev {
    /// One or more applications: `module:app` for Python, or a .js, .mjs, .cjs or .ts file that exports `app`. Or a
    /// task file, with `-` for standard input
    #[arg(value_name = "TARGET")]
    targets: Vec<PathBuf>,
    /// Start the workers again whenever a source file changes
    #[arg(long, requires = "targets")]
    reload: bool,
    /// Where to serve the API; port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", env = "BATON_HTTP_LISTEN", default_value = "127.0.0.1:7420")]
    listen: Listen,
    /// The directory of the database, baton.db
    #[arg(long, value_name = "DIR", default_value = ".")]
    data: PathBuf,
    /// Require this token of every client; needed to listen beyond loopback
    #[arg(long, env = "BATON_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// The pages that may call the routes of a task's token, as in http://localhost:3000
    #[arg(long, value_name = "ORIGINS", env = "BATON_CORS_ORIGINS", value_delimiter = ',', value_parser = baton_shared::config::HttpSettings::origin)]
    cors_origins: Vec<String>,
    #[command(flatten)]
    workers: WorkerFlags,
}

impl Dev {
    pub async fn execute(self) -> Result<Exit> {
        if self.listen == Listen::Off {
            return Err(Invalid::at("--listen", "`baton dev` needs an address; 127.0.0.1:0 picks a free port").into());
        }
        let targets: Vec<_> = self.targets.iter().filter_map(|target| Target::recognise(target)).collect();
        let path = self.targets.iter().map(PathBuf::as_path).find(|path| Target::recognise(path).is_none());
        if let Some(path) = path.filter(|_| self.targets.len() > 1) {
            let cause = "expected `module:app`, or a .js, .mjs, .cjs or .ts file; a task file must be the only target";
            return Err(Invalid::at(path.display(), cause).into());
        }
        if targets.is_empty() && (self.reload || self.workers.processes.is_some()) {
            return Err(
                Invalid::new("--reload and --processes are for an application, as in `baton dev shop:app`").into()
            );
        }
        let mut file = path.map(TaskFile::load).transpose()?.unwrap_or_default();
        task_file::warn(&file.warnings);
        task_file::give_lasting_ids(&mut file.tasks);

        daemon::init_logs(LogFormat::Text, "info");
        let signals = Shutdown::on_signals().context("cannot listen for signals")?;
        let data = DataDir::open(&self.data)?;
        let token = self.token.clone().filter(|token| !token.is_empty());
        let concurrency = self.workers.concurrency.unwrap_or(embedded::CONCURRENCY);
        let mut config = embedded::config(&file, concurrency, &data, self.listen.clone(), token)?;
        config.http.cors_origins.clone_from(&self.cors_origins);
        let started = Arc::new(Notify::new());
        let executor = async |config, client: &Client, streams, shutdown| match targets.is_empty() {
            false => self.run_applications(&targets, (config, client), streams, shutdown, &started).await,
            true => {
                started.notify_one();
                embedded::run_executor(config, client, streams, shutdown).await
            }
        };
        let serving = embedded::serve(config, &signals, OnSignal::LetStagesEnd, executor, async |client| {
            until_ready(client).await?;
            started.notified().await;
            if !targets.is_empty() && !self.reload {
                until_joined(client).await;
            }
            if let Some(path) = path.filter(|_| !file.tasks.is_empty()) {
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

    async fn run_applications(
        &self,
        targets: &[Target],
        (mut config, client): (Config, &Client),
        streams: Streams,
        shutdown: Shutdown,
        started: &Arc<Notify>,
    ) -> Result<()> {
        let flags = WorkerFlags { processes: self.workers.processes.or(Some(1)), ..self.workers };
        let mut settings = Config::from_variables(Role::Executor, &[])?.executor.unwrap_or_default();
        for target in targets {
            let mut pool = target.pool(&flags, Some(&client.url()), config.http.token.as_ref().map(Secret::expose))?;
            pool.env.insert("BATON_ALL_QUEUES".to_owned(), Secret::new("1"));
            if self.reload {
                // Python trusts its cache of a file whose size and second of change are the same.
                pool.env.insert("PYTHONDONTWRITEBYTECODE".to_owned(), Secret::new("1"));
            }
            settings.workers.0.push(pool);
        }
        config.executor = Some(settings);
        let run = async |shutdown| {
            let started = started.clone();
            let executor = Executor::new(config.clone()).when_workers_are_ready(move |_, _| started.notify_one());
            executor.run_on(streams.clone(), shutdown).await
        };
        if !self.reload {
            return run(shutdown).await;
        }
        // The API is there whether or not the code can be imported.
        started.notify_one();
        let beside = self.targets.iter().filter_map(|file| file.parent()).filter(|directory| directory.is_dir());
        let roots: Vec<_> = [PathBuf::from(".")].into_iter().chain(beside.map(PathBuf::from)).collect();
        reload::on_changes(&roots, shutdown, run).await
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

/// A task that came by HTTP before this would not have the options of its definition, such as its retries.
async fn until_joined(client: &Client) {
    let deadline = Instant::now() + Duration::from_secs(10);
    let own = format!("-{}-", std::process::id());
    while Instant::now() < deadline
        && !client
            .executors()
            .await
            .is_ok_and(|all| all.iter().any(|executor| format!("-{}", executor.id).contains(&own)))
    {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
