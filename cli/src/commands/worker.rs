use std::path::PathBuf;

use anyhow::Result;
use baton_executor::Executor;
use baton_shared::{
    AppName, Invalid,
    config::{Config, Role},
    daemon::{self, OptionalConfig},
};

use crate::{
    exit::Exit,
    target::{Target, WorkerFlags},
};

#[derive(clap::Args)]
pub struct Worker {
    /// `module:app` for Python, or a .js, .mjs, .cjs or .ts file that exports `app`
    target: PathBuf,
    #[command(flatten)]
    workers: WorkerFlags,
    #[command(flatten)]
    config: OptionalConfig,
}

impl Worker {
    pub async fn execute(self) -> Result<Exit> {
        let target = Target::recognise(&self.target).ok_or_else(|| {
            Invalid::at(self.target.display(), "expected `module:app` for Python, or a .js, .mjs, .cjs or .ts file")
        })?;
        daemon::init_logs(self.config.log_format, "info");
        let mut config = self.config.load(Role::Executor)?;
        config.for_executor()?;
        let [url, token] = ["url", "token"].map(|name| self.variable(name));
        let is_named = config.name.as_str() != Config::DEFAULT_NAME;
        if let Some(executor) = &mut config.executor {
            executor.workers.0.push(target.pool(&self.workers, url.as_deref(), token.as_deref())?);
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
        Executor::new(config).when_workers_are_ready(serve_own_app).run().await.map(|()| Exit::Success)
    }

    fn variable(&self, name: &str) -> Option<String> {
        let set = self.config.set.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.clone());
        set.or_else(|| std::env::var(format!("BATON_{}", name.to_uppercase())).ok())
    }
}
