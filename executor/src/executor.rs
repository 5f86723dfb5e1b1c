//! Setting up an executor and starting it.

use std::{any::TypeId, sync::Arc};

use anyhow::Context as _;
use baton_shared::{
    AppName, Failure, Json, Label, TaskId,
    config::Config,
    daemon::{self, DaemonArgs, Shutdown},
    streams::Streams,
    task::Batch,
    wire::{Definitions, Subscriber},
};
use clap::Parser;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::runtime::Handle;

use crate::{
    Context,
    context::HandlerState,
    engine::{self, metrics_server},
    methods::{Batched, Handler, HandlerRuntime, Method, Methods, Pools},
    program::Flags,
    state::State,
    threads,
};

/// An executor that has not started yet. It has the built-in methods and those of its config.
#[must_use = "an executor does nothing until it is run"]
pub struct Executor {
    config: Config,
    handlers: Vec<(String, Arc<dyn Method>)>,
    handler_state: HandlerState,
    definitions: Definitions,
    runtime: Arc<HandlerRuntime>,
    when_ready: Option<WhenReady>,
}

/// What the method of [`Executor::on_failure`] is given.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct FailedTask {
    pub id: TaskId,
    /// That of the stage that failed.
    pub method: String,
    /// Null if they are larger than 1 MiB.
    #[serde(default)]
    pub params: Json,
    pub error: Failure,
}

type WhenReady = Box<dyn FnOnce(Option<&AppName>, &mut Config) + Send + Sync>;

impl Executor {
    /// Reads `--config`, `--set` and `--log-format`, and sets up logs unless the application already has.
    pub fn from_args() -> anyhow::Result<Self> {
        Self::from_flags(&Flags::parse().daemon)
    }

    pub(crate) fn from_flags(flags: &DaemonArgs) -> anyhow::Result<Self> {
        daemon::init_logs(flags.log_format, "info");
        Ok(Self::new(flags.load(baton_shared::config::Role::Executor)?))
    }

    pub fn new(config: Config) -> Self {
        Self {
            config,
            handlers: Vec::new(),
            handler_state: HandlerState::default(),
            definitions: Definitions::default(),
            runtime: Arc::default(),
            when_ready: None,
        }
    }

    /// Registers an async function. A name that is taken or reserved is an error when the executor is run.
    ///
    /// Params that do not fit `P` fail the stage for good with `invalid_params`. [`Json`](crate::Json) takes or gives
    /// any value unchanged.
    pub fn method<P, R, F>(
        mut self,
        name: impl Into<String>,
        handler: impl Fn(P, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: DeserializeOwned + 'static,
        R: Serialize + 'static,
        F: Future<Output = Result<R, Failure>> + Send + 'static,
    {
        self.handlers.push((name.into(), Arc::new(Handler::new(handler, self.runtime.clone()))));
        self
    }

    /// Registers a function that takes many tasks in one call, and gives one outcome for each, in order. An error of its
    /// own fails them all. Each task of this method has this `batch`, unless it gives another.
    pub fn batch<P, R, F>(
        mut self,
        name: impl Into<String>,
        batch: Batch,
        handler: impl Fn(Vec<P>, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        P: DeserializeOwned + 'static,
        R: Serialize + 'static,
        F: Future<Output = Result<Vec<Result<R, Failure>>, Failure>> + Send + 'static,
    {
        let name = name.into();
        self.definitions.defaults.entry(Label::unchecked(&name)).or_default().batch = Some(batch);
        self.handlers.push((name, Arc::new(Batched::of_function(handler, self.runtime.clone()))));
        self
    }

    /// Has each event of this name start a task of `method`, whose params are the event's data.
    pub fn subscribe(mut self, event: &str, method: &str) -> Self {
        let subscriber = Subscriber { method: Label::unchecked(method), param: None };
        self.definitions.subscriptions.entry(Label::unchecked(event)).or_default().push(subscriber);
        self
    }

    /// Has a task of `method` started for each of the application's tasks that fails for good. It takes a [`FailedTask`].
    pub fn on_failure(mut self, method: &str) -> Self {
        self.definitions.on_failure.push(Subscriber { method: Label::unchecked(method), param: None });
        self
    }

    /// Shares a value with all handlers, which find it by its type with [`Context::state`].
    pub fn state<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        self.handler_state.insert(TypeId::of::<T>(), Box::new(value));
        self
    }

    /// Calls `then` once the workers have started and before any task is read, with the application that their code
    /// names. It may change the config's `name` to that.
    pub fn when_workers_are_ready(
        self,
        then: impl FnOnce(Option<&AppName>, &mut Config) + Send + Sync + 'static,
    ) -> Self {
        Self { when_ready: Some(Box::new(then)), ..self }
    }

    /// Serves tasks from the config's Redis until SIGTERM or SIGINT.
    ///
    /// A runtime cannot end while a handler blocks one of its threads. If one that was stopped still does so after
    /// the executor has left, this ends the process with code 0.
    pub async fn run(self) -> anyhow::Result<()> {
        let streams = Streams::redis(&self.config.redis)?;
        let shutdown = Shutdown::on_signals().context("cannot listen for signals")?;
        let runtime = self.runtime.clone();
        self.serve(streams, shutdown, move || runtime.exit_if_blocked()).await
    }

    /// Serves tasks from `streams` until `shutdown` says to stop. It handles no signal and never ends the process.
    ///
    /// Dropping the future makes the executor leave in the background, with no grace.
    pub async fn run_on(self, streams: Streams, shutdown: Shutdown) -> anyhow::Result<()> {
        self.serve(streams, shutdown, || ()).await
    }

    async fn serve(
        self,
        streams: Streams,
        shutdown: Shutdown,
        afterwards: impl FnOnce() + Send + 'static,
    ) -> anyhow::Result<()> {
        let (settings, mut config) = (self.config.for_executor()?.0.clone(), self.config);
        baton_system::open_files::raise_limit();
        let mut methods = Methods::new(&settings, self.handlers)?;
        self.runtime.attach(Handle::current());

        let shutdown = Shutdown { stop: shutdown.stop.child_token(), hurry: shutdown.hurry.child_token() };
        let _on_drop = (shutdown.stop.clone().drop_guard(), shutdown.hurry.clone().drop_guard());
        let work = async move {
            streams.check_setup(&config.env).await?;
            let metrics = metrics_server::bind(&settings.metrics_listen).await?;
            let started = shutdown.stop.run_until_cancelled(Pools::start(&settings, &mut methods)).await;
            let Some((mut pools, supervisors)) = started.transpose()? else { return Ok(()) };
            check_subscribers(&self.definitions, &methods)?;
            pools.define(self.definitions, std::iter::empty())?;
            if let Some((settings, grace)) = config.executor.as_mut().zip(pools.shutdown_grace) {
                settings.suggest_shutdown_grace(grace);
            }
            if let Some(then) = self.when_ready {
                then(pools.definitions.as_ref().and_then(|definitions| definitions.app_name.as_ref()), &mut config);
            }
            let state = State::new(&config, methods, pools, self.handler_state, streams, shutdown)?;
            engine::run(state, metrics, supervisors).await
        };
        threads::spawn("executor", work, afterwards)?.await.context("the executor's thread panicked")?
    }
}

fn check_subscribers(definitions: &Definitions, methods: &Methods) -> anyhow::Result<()> {
    // Their names have not been checked yet.
    Json::of(definitions).decode::<Definitions>()?;
    let mut all = definitions.subscriptions.values().flatten().chain(&definitions.on_failure);
    match all.find(|subscriber| !methods.has(&subscriber.method)) {
        Some(Subscriber { method, .. }) => {
            anyhow::bail!("`{method}` is to take events or failures, but no method has that name")
        }
        None => Ok(()),
    }
}
