//! The methods that every executor has.

use baton_shared::{Failure, Json, Span, json};
use futures_util::future::BoxFuture;
use serde::Deserialize;

use super::{Method, Outcome, cancelled, read_params};
use crate::Context;

pub enum Builtin {
    Echo,
    Sleep,
    Fail,
}

pub const ALL: [(&str, Builtin); 3] = [("echo", Builtin::Echo), ("sleep", Builtin::Sleep), ("fail", Builtin::Fail)];

impl Method for Builtin {
    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        match self {
            Self::Echo => Box::pin(std::future::ready(Ok(params))),
            Self::Sleep => Box::pin(sleep(params, context)),
            Self::Fail => Box::pin(std::future::ready(Err(failure(&params)))),
        }
    }
}

async fn sleep(params: Json, context: &Context) -> Outcome {
    #[derive(Deserialize)]
    struct Params {
        seconds: Span,
    }

    let Params { seconds } = read_params(&params)?;
    match tokio::time::timeout(seconds.get(), context.stopped()).await {
        Ok(()) => Err(cancelled()),
        Err(_) => Ok(Json::null()),
    }
}

fn failure(params: &Json) -> Failure {
    let message = match json::child(params.raw(), "message") {
        Some(message) => json::string(message).unwrap_or_else(|| message.get().to_owned()),
        None => "failed on purpose".to_owned(),
    };
    Failure::new(Failure::ERROR, message)
}
