//! Jobs: tasks of one stage, whose owner claims them over HTTP in place of an executor reading a stream.

use baton_shared::{
    AppName, Failure, Json, Span, Stage, Status, TaskSpec,
    api::{ClaimCall, ClaimRequest, NewJob},
    limits,
};
use serde::{Deserialize, Serialize};

use super::{
    Claim, Context, Flight, Mode, Refusal, Ruling, Task, control,
    dispatch::{self, Departure},
    report, retry,
};

pub const DEFAULT_EXPIRY: Span = Span::seconds(30);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Verb {
    Extend,
    Logbook,
    Consume,
    Abandon,
    Trash,
    /// The connection that held the claim has dropped.
    Lapse,
}

pub fn spec(board: &AppName, job: NewJob) -> TaskSpec {
    let mut spec = TaskSpec::new([Stage::new(job.name, job.details)]);
    spec.app_name = Some(AppName::of_board(board));
    (spec.id, spec.priority, spec.reclaim_delay, spec.retention) =
        (job.id, job.priority, job.reclaim_delay, job.retention);
    spec.max_restarts = Some(job.max_restarts.unwrap_or(u32::MAX));
    spec
}

pub fn claim(task: &mut Task, cx: &mut Context, request: ClaimRequest) -> Ruling {
    let Some(app) = task.spec.app_name.clone().filter(|_| task.queue.is_some()) else {
        return Err(Refusal::Conflict(match task.owner() {
            Some(owner) => format!("the job is claimed by `{owner}`"),
            None if task.due > cx.now && !task.done => format!("the job cannot be claimed until {}", task.due),
            None => format!("the job is {} and not on the board", task.status),
        }));
    };
    retry::begin(task);
    let claim = Claim { token: cx.new_label(), expiry: request.expiry.unwrap_or(DEFAULT_EXPIRY), renewals: 0 };
    task.flight = Some(Flight {
        app,
        until: 1,
        owner: Some(request.owner.clone()),
        mode: Mode::Live,
        is_superseded: false,
        claim: Some(claim),
    });
    (task.attempt, task.reached) = (task.attempt.saturating_add(1), 1);
    task.executor_id = Some(request.owner);
    task.set_status(cx, Status::Executed, Some("claimed".into()));
    Ok(())
}

pub fn call(task: &mut Task, cx: &mut Context, verb: Verb, call: ClaimCall) -> Ruling {
    let claim = task.flight.as_mut().and_then(|flight| flight.claim.as_mut());
    let Some(claim) = claim.filter(|claim| call.claim.as_deref() == Some(&claim.token)) else {
        return Err(Refusal::Conflict("claim: it is not the job's current claim; it may have lapsed".to_owned()));
    };
    match verb {
        Verb::Extend => (claim.expiry, claim.renewals) = (call.expiry.unwrap_or(claim.expiry), claim.renewals + 1),
        Verb::Logbook => {
            let entry = call.entry.ok_or_else(|| Refusal::Invalid("entry: a logbook entry is needed".to_owned()))?;
            control::check_note("the job's logbook", task.logbook.iter(), &entry)?;
            task.logbook.push(entry);
        }
        Verb::Consume => {
            let result = call.result.unwrap_or_else(Json::null);
            result.check("the result", limits::RESULT_BYTES)?;
            task.flight = None;
            report::complete_stage(task, cx, result);
        }
        Verb::Trash => {
            task.flight = None;
            let reason = call.reason.unwrap_or_else(|| "trashed by its owner".to_owned());
            retry::fail(task, cx, Failure::new("trashed", reason).permanent());
        }
        Verb::Abandon => dispatch::lose_owner(task, cx, Departure::Left)?,
        Verb::Lapse => dispatch::lose_owner(task, cx, Departure::Expelled)?,
    }
    Ok(())
}
