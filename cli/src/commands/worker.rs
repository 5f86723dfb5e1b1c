use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{Context, Result};
use baton_executor::Executor;
use baton_shared::{
    AppName, Invalid, Label,
    config::{Config, Listen, Role, Secret},
    daemon::{self, OptionalConfig, Shutdown},
    streams::Streams,
};
use futures_util::future::join_all;

use crate::{
    exit::Exit,
    target::{Target, WorkerFlags},
};

#[derive(clap::Args)]
pub struct Worker {
    /// `module:app` for Python, or a .js, .mjs, .cjs or .ts file that exports `app`
    target: PathBuf,
    /// The queues of a Celery or Django project to serve, each with processes of its own [default: its default queue]
    #[arg(short = 'Q', long, value_name = "NAME", value_delimiter = ',')]
    queues: Vec<Label>,
    /// Take a share of the tasks, and change no schedule, option or subscription for the other workers
    #[arg(long)]
    canary: bool,
    #[command(flatten)]
    workers: WorkerFlags,
    #[command(flatten)]
    config: OptionalConfig,
}

impl Worker {
    pub async fn execute(self) -> Result<Exit> {
        let target = Target::of_code(&self.target)?;
        daemon::init_logs(self.config.log_format, "info");
        let config = self.config.load(Role::Executor)?;
        let (settings, _) = config.for_executor()?;
        let queues = BTreeSet::from_iter(&self.queues);
        if queues.len() < 2 {
            return self.executor(&target, config, self.queues.first())?.run().await.map(|()| Exit::Success);
        }
        if config.name.as_str() != Config::DEFAULT_NAME || settings.metrics_listen != Listen::Off {
            let cause = "with main_name or metrics_listen set, start one `baton worker` for each queue";
            return Err(Invalid::at("--queues", cause).into());
        }
        let (streams, shutdown) =
            (Streams::redis(&config.redis)?, Shutdown::on_signals().context("cannot listen for signals")?);
        let serve = async |queue| {
            // If one cannot go on, the others leave too, so that a supervisor sees it.
            let _stop_the_rest = shutdown.stop.drop_guard_ref();
            self.executor(&target, config.clone(), Some(queue))?.run_on(streams.clone(), shutdown.clone()).await
        };
        join_all(queues.into_iter().map(serve)).await.into_iter().collect::<Result<()>>().map(|()| Exit::Success)
    }

    fn executor(&self, target: &Target, mut config: Config, queue: Option<&Label>) -> Result<Executor> {
        let [url, token] = ["url", "token"].map(|name| self.variable(name));
        let is_named = config.name.as_str() != Config::DEFAULT_NAME;
        if let Some(executor) = &mut config.executor {
            let mut pool = target.pool(&self.workers, url.as_deref(), token.as_deref())?;
            pool.env.extend(queue.map(|queue| ("BATON_QUEUE".to_owned(), Secret::new(queue.as_str()))));
            executor.workers.0.push(pool);
            executor.canary.0 |= self.canary;
            if executor.manager_namespace.is_empty() && !(is_named && self.config.config.is_some()) {
                executor.manager_namespace.push(AppName::unchecked(Config::DEFAULT_NAME));
            }
        }
        let serve_own_app = move |own: Option<&AppName>, config: &mut Config| match own {
            Some(own) if !is_named => config.name = own.clone(),
            Some(own) if *own != config.name => tracing::warn!(
                "the code enqueues to the application `{own}`, but main_name makes this worker serve `{}`",
                config.name
            ),
            _ => {}
        };
        Ok(Executor::new(config).when_workers_are_ready(serve_own_app))
    }

    fn variable(&self, name: &str) -> Option<String> {
        let set = self.config.set.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.clone());
        set.or_else(|| std::env::var(format!("BATON_{}", name.to_uppercase())).ok())
    }
}
