//! Ends attempts, and claims on jobs, that have gone on for too long.

use std::time::Duration;

use baton_shared::TaskId;

use super::{
    executors::Executors,
    tasks::{InFlight, Tasks},
};
use crate::{
    lifecycle::{
        AttemptState, Context, Refusal, Task,
        dispatch::{self, Departure},
    },
    store::Storage,
};

/// An executor gets this long past a task's timeout to stop the stage and say so itself.
const TIMEOUT_GRACE: Duration = Duration::from_secs(1);
/// An attempt that was told to stop is taken to have stopped after this long.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

type Rule = fn(&mut Task, &mut Context) -> Result<(), Refusal>;

/// `now` is on the liveness clock.
pub fn fail_overdue_tasks(tasks: &mut Tasks<impl Storage>, executors: &Executors, now: Duration) {
    let overdue = tasks.memory().in_flight().filter_map(|running| {
        let (deadline, rule) = deadline(&running, executors)?;
        (now > deadline).then(|| (running.task.id.clone(), rule))
    });
    for (id, rule) in overdue.collect::<Vec<_>>() {
        let _ = tasks.update(&id, rule);
    }
}

/// When the attempt will have gone on for too long, and what is then done to its task.
fn deadline(InFlight { task, attempt, since, .. }: &InFlight, executors: &Executors) -> Option<(Duration, Rule)> {
    let (since, timeout) = (since.liveness, task.spec.max_exec_timeout().get());
    match (attempt.state, &attempt.owner) {
        _ if attempt.claim.is_some() => None,
        // It may wait long for a process of its own, and only its executor knows when it began.
        (AttemptState::Live, Some(_)) if task.alone => None,
        (AttemptState::Live, Some(_)) => Some((since + timeout + TIMEOUT_GRACE, dispatch::time_out)),
        // A queued task is only waiting its turn for as long as its application has an executor.
        (AttemptState::Live, None) => {
            let unserved_since = since.max(executors.last_served(&attempt.app));
            Some((unserved_since + task.spec.queue_timeout()?.get(), dispatch::time_out))
        }
        // For one that holds a key, each ping that still lists it begins this time again.
        (_, Some(owner)) => {
            let pings = executors.profile(owner).filter(|_| task.holds_key());
            let next_ping = pings.map_or(Duration::ZERO, |profile| profile.interval.get());
            Some((since + STOP_TIMEOUT + next_ping, give_up_on_owner))
        }
        (_, None) => None,
    }
}

pub fn end_lapsed_claims(tasks: &mut Tasks<impl Storage>) {
    let lapsed = tasks.memory().in_flight().filter(|running| has_lapsed(running, tasks.now().steady));
    for id in lapsed.map(|running| running.task.id.clone()).collect::<Vec<_>>() {
        let _ = tasks.update(&id, give_up_on_owner);
    }
}

/// For a job that is about to be used, since `end_lapsed_claims` may not have come round to it yet.
pub fn end_claim_if_lapsed(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> Result<(), Refusal> {
    match tasks.memory().attempt_of(id).is_some_and(|running| has_lapsed(&running, tasks.now().steady)) {
        true => tasks.update(id, give_up_on_owner),
        false => Ok(()),
    }
}

/// Claims come over HTTP, so they lapse on the steady clock, whether or not Redis is there.
fn has_lapsed(running: &InFlight, steady: Duration) -> bool {
    running.attempt.claim.as_ref().is_some_and(|claim| steady >= running.since.steady + claim.expiry.get())
}

fn give_up_on_owner(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    dispatch::lose_owner(task, cx, Departure::Expelled)
}
