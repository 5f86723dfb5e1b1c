//! An application's async function as a method.

use std::{any::Any, sync::Arc, time::Duration};

use baton_shared::{Failure, Json, task_log};
use futures_util::future::BoxFuture;
use serde::{Serialize, de::DeserializeOwned};
use tracing::Instrument;

use super::{HandlerRuntime, Method, Outcome, cancelled, read_params};
use crate::Context;

/// Less than `STOP_WITHIN`, which leaves time to see the handler dropped.
const TIDY_UP: Duration = Duration::from_millis(200);

pub struct Handler {
    start: Box<dyn Fn(Json, Context) -> BoxFuture<'static, Outcome> + Send + Sync>,
    runtime: Arc<HandlerRuntime>,
}

impl Handler {
    pub fn new<P, R, F>(
        function: impl Fn(P, Context) -> F + Send + Sync + 'static,
        runtime: Arc<HandlerRuntime>,
    ) -> Self
    where
        P: DeserializeOwned + 'static,
        R: Serialize + 'static,
        F: Future<Output = Result<R, Failure>> + Send + 'static,
    {
        let function = Arc::new(function);
        // All of the application's code is inside the future, its serde code too, since any of it may panic or block.
        let start = move |params: Json, context: Context| -> BoxFuture<'static, Outcome> {
            let function = function.clone();
            Box::pin(async move {
                let call = function(read_params(&params)?, context.clone());
                let not_json = |error| format!("the result cannot be written as JSON: {error}");
                let encoded = async {
                    Json::encode(&call.await?)
                        .map_err(|error| Failure::new(Failure::ERROR, not_json(error)).permanent())
                };
                context.drive(encoded).await
            })
        };
        Self { start: Box::new(start), runtime }
    }
}

impl Method for Handler {
    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let (task_id, job_id, attempt) = (context.task_id(), context.job_id(), context.attempt());
            let ids = tracing::info_span!("stage", %task_id, %job_id, attempt, stage = context.stage());
            let (handler, logged) = ((self.start)(params, context.clone()), context.clone());
            let handler = task_log::SINK.scope(Arc::new(move |level, line| logged.log(level, line)), handler);
            let mut running = self.runtime.spawn(handler.instrument(ids));
            tokio::select! {
                biased;
                outcome = &mut running => match outcome.map_err(|error| error.try_into_panic()) {
                    Ok(outcome) => return outcome,
                    Err(Ok(panic)) => return Err(panicked(&*panic)),
                    // The application's runtime is ending, and the executor with it. That is not the task's fault.
                    Err(Err(_)) => context.stopped().await,
                },
                () = context.stopped() => {
                    self.runtime.note_interruption();
                    if !context.is_watched() || tokio::time::timeout(TIDY_UP, &mut running).await.is_err() {
                        running.abort();
                        let _ = running.await;
                    }
                }
            }
            Err(cancelled())
        })
    }
}

fn panicked(panic: &(dyn Any + Send)) -> Failure {
    let message = panic.downcast_ref::<&str>().copied().or_else(|| panic.downcast_ref::<String>().map(String::as_str));
    Failure::new(Failure::PANIC, message.unwrap_or("the handler panicked"))
}
