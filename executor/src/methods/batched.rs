//! A method whose params are always a list of items.

use std::{sync::Arc, time::Duration};

use baton_shared::{Failure, Json};
use futures_util::future::BoxFuture;
use serde::{Serialize, de::DeserializeOwned};

use super::{Handler, HandlerRuntime, Method, Outcome, Pool, cancelled, read_params};
use crate::Context;

/// A task that comes by itself is made a batch of one.
pub struct Batched<M>(pub M);

impl<M: Method> Method for Batched<M> {
    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        if context.is_batch() {
            return self.0.call(params, context);
        }
        Box::pin(async move {
            let answer = self.0.call(Json::of(&[params]), context).await;
            context.share_out(answer).pop().unwrap_or_else(|| Err(cancelled()))
        })
    }

    fn takes_batches(&self) -> bool {
        true
    }

    fn stop_within(&self) -> Duration {
        self.0.stop_within()
    }

    fn runs_in_a_child(&self) -> bool {
        self.0.runs_in_a_child()
    }

    fn pool(&self) -> Option<&Arc<Pool>> {
        self.0.pool()
    }
}

impl Batched<Handler> {
    /// An item whose params do not fit `P` fails alone, and the function is given the others.
    pub fn of_function<P, R, F>(
        function: impl Fn(Vec<P>, Context) -> F + Send + Sync + 'static,
        runtime: Arc<HandlerRuntime>,
    ) -> Self
    where
        P: DeserializeOwned + 'static,
        R: Serialize + 'static,
        F: Future<Output = Result<Vec<Result<R, Failure>>, Failure>> + Send + 'static,
    {
        let handler = move |all: Vec<Json>, context: Context| {
            let read = |(index, params): (usize, &Json)| {
                let item = read_params(params).map_err(|failure| context.settle_item(index, Err(failure)));
                Some((index, item.ok()?))
            };
            let (places, items): (Vec<_>, Vec<_>) = all.iter().enumerate().filter_map(read).unzip();
            context.keep_items(&places);
            let call = (!items.is_empty()).then(|| function(items, context.clone()));
            async move {
                let Some(call) = call else { return Ok(()) };
                let outcomes = call.await?;
                if outcomes.len() != places.len() {
                    return Err(Context::wrong_count(places.len(), &format!("{} results", outcomes.len())));
                }
                let not_json = |error| Failure::new(Failure::INVALID_RESULT, error).permanent();
                for (index, outcome) in places.into_iter().zip(outcomes) {
                    context.settle_item(index, outcome.and_then(|result| Json::encode(&result).map_err(not_json)));
                }
                Ok(())
            }
        };
        Self(Handler::new(handler, runtime))
    }
}
