//! The methods that a task can name. Every kind is a [`Method`].

mod batched;
mod builtin;
mod command;
mod handler;
mod handler_runtime;
mod http;
mod lines;
mod process;
mod workers;

use std::{collections::BTreeMap, fmt::Display, sync::Arc, time::Duration};

use anyhow::{Context as _, bail};
pub use batched::Batched;
use baton_shared::{
    Failure, Invalid, Json, Label, Stage,
    config::{ExecutorSettings, MethodConfig},
};
use futures_util::future::BoxFuture;
pub use handler::Handler;
pub use handler_runtime::HandlerRuntime;
use serde::de::DeserializeOwned;
use tokio::time::timeout;
#[cfg(fuzzing)]
pub use workers::{CallEvent, WorkerMessage};
pub use workers::{Pool, Pools, Reservation, check, neighbours_after};

use crate::{
    Context,
    steps::{Suspension, cancelled},
};

/// Enough for a call that runs in this process.
const STOP_WITHIN: Duration = Duration::from_millis(250);

/// How long a lingering call has to unwind, before it is cancelled.
const UNWIND_WITHIN: Duration = Duration::from_secs(10);

pub type Outcome = Result<Json, Failure>;

pub trait Method: Send + Sync {
    /// The future is polled on the executor's own thread, so it must not block.
    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome>;

    /// Whether it can be given the params of several tasks, as a list. If not, each gets a call of its own.
    fn takes_batches(&self) -> bool {
        false
    }

    /// How long a call has to end by itself once its context is cancelled. Then it is dropped.
    fn stop_within(&self) -> Duration {
        STOP_WITHIN
    }

    /// If so, a signal that is sent to every process reaches the call as well as the executor.
    fn runs_in_a_child(&self) -> bool {
        false
    }

    /// The pool that it needs a process of.
    fn pool(&self) -> Option<&Arc<Pool>> {
        None
    }
}

/// A call that has been made. It can outlast its attempt, by lingering.
pub struct OpenCall {
    pub context: Context,
    pub outcome: BoxFuture<'static, Outcome>,
    pub stop_within: Duration,
}

impl OpenCall {
    /// Nothing happens until `outcome` is polled.
    pub fn new(method: Arc<dyn Method>, params: Json, context: Context) -> Self {
        let (own, stop_within) = (context.clone(), method.stop_within());
        Self { context, outcome: Box::pin(async move { method.call(params, &own).await }), stop_within }
    }

    /// Has a call that lingers unwind.
    pub fn give_up(mut self) {
        self.context.want_place();
        self.context.step_log().suspend(Suspension::Blocked);
        tokio::spawn(async move {
            if timeout(UNWIND_WITHIN, &mut self.outcome).await.is_err() {
                self.context.cancel();
                let _ = timeout(self.stop_within, self.outcome).await;
            }
        });
    }
}

pub struct Methods(BTreeMap<Label, Arc<dyn Method>>);

impl Methods {
    pub fn new(settings: &ExecutorSettings, handlers: Vec<(String, Arc<dyn Method>)>) -> anyhow::Result<Self> {
        let mut methods =
            Self(builtin::ALL.map(|(name, method)| (Label::unchecked(name), Arc::new(method) as _)).into());
        for (name, config) in &settings.methods {
            match config {
                MethodConfig::Command(config) => methods.add(name, Arc::new(command::Command(config.clone())))?,
                MethodConfig::Http(config) => {
                    let method = http::Http::new(config).with_context(|| format!("TaskExecutor: methods.{name}"))?;
                    methods.add(name, Arc::new(method))?;
                }
                _ => bail!("TaskExecutor: methods.{name}: this executor is too old for that kind of method"),
            }
        }
        handlers.into_iter().try_for_each(|(name, handler)| methods.add(&name, handler))?;
        Ok(methods)
    }

    fn add(&mut self, name: &str, method: Arc<dyn Method>) -> anyhow::Result<()> {
        let label: Label = name.parse().with_context(|| format!("{name:?} cannot name a method"))?;
        if Stage::new(label.clone(), None).is_wait() || builtin::ALL.iter().any(|(builtin, _)| *builtin == name) {
            bail!(Invalid::new(format!("the method name `{name}` is reserved for one of Baton's own; choose another")));
        }
        if self.0.insert(label, method).is_some() {
            bail!("the method `{name}` is registered twice");
        }
        Ok(())
    }

    fn are_all_built_in(&self) -> bool {
        self.0.len() == builtin::ALL.len()
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn takes_batches(&self, name: &str) -> bool {
        self.0.get(name).is_some_and(|method| method.takes_batches())
    }

    pub fn names(&self) -> impl Iterator<Item = &Label> {
        self.0.keys()
    }

    /// The failure is not permanent: a retry may reach an executor that has the method.
    pub fn get(&self, name: &Label) -> Result<Arc<dyn Method>, Failure> {
        self.0.get(name).cloned().ok_or_else(|| {
            let known = self.names().map(Label::as_str).collect::<Vec<_>>().join(", ");
            Failure::new(Failure::METHOD_NOT_FOUND, format!("the executor has no method `{name}`; it has {known}"))
        })
    }
}

fn invalid_params(cause: impl Display) -> Failure {
    Failure::new(Failure::INVALID_PARAMS, cause).permanent()
}

fn read_params<P: DeserializeOwned>(params: &Json) -> Result<P, Failure> {
    params.decode().or_else(|error| {
        // A stage with no params has `{}`, which should also suit a handler that takes `()` or an `Option`.
        let nothing = (params.text() == "{}").then(|| Json::null().decode().ok()).flatten();
        nothing.ok_or_else(|| invalid_params(error.within("params")))
    })
}
