//! Watches over one call of a method: its time limit, an order to stop, and its progress.

use std::time::Duration;

use baton_shared::{Failure, Json, api::Progress};
use tokio::time::{sleep, timeout};

use crate::{
    Context,
    held::{Control, Phase},
    methods::{Method, STOP_WITHIN},
};

const PROGRESS_PAUSE: Duration = Duration::from_millis(100);

pub enum Ending {
    Returned(Result<Json, Failure>),
    TimedOut,
    Stopped,
}

pub async fn run(
    method: &dyn Method,
    params: Json,
    context: &Context,
    limit: Duration,
    control: &Control,
    report: impl Fn(Progress),
) -> Ending {
    if limit.is_zero() {
        return Ending::TimedOut;
    }
    let flush = || context.take_progress().into_iter().for_each(&report);
    let forward_progress = async {
        loop {
            context.progress_made().await;
            flush();
            sleep(PROGRESS_PAUSE).await;
        }
    };
    let mut call = method.call(params, context);
    // In this order, a method that answers at once costs no timer.
    let ending = tokio::select! {
        biased;
        outcome = &mut call => Ending::Returned(outcome),
        () = control.reached(Phase::Stopping) => Ending::Stopped,
        () = async { sleep(limit).await } => Ending::TimedOut,
        never = forward_progress => never,
    };
    if !matches!(ending, Ending::Returned(_)) {
        context.cancel();
        // What it returns now may be only part of the work, so it is not a result.
        let _ = timeout(STOP_WITHIN, call).await;
    }
    flush();
    ending
}
