//! Jobs: tasks of one stage, whose owner claims them over HTTP in place of an executor reading a stream.

use baton_shared::{
    AppName, Failure, Json, Span, Stage, Status, TaskSpec,
    api::{ClaimCall, ClaimRequest, NewJob},
    limits,
};
use serde::{Deserialize, Serialize};

use super::{
    Attempt, Claim, Context, Refusal, Task, control,
    dispatch::{self, Departure},
    retry, stage,
};

pub const DEFAULT_EXPIRY: Span = Span::seconds(30);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum OwnerAction {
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

pub fn claim(task: &mut Task, cx: &mut Context, request: ClaimRequest) -> Result<(), Refusal> {
    let Some(app) = task.spec.app_name.clone().filter(|_| task.queue.is_some()) else {
        return Err(Refusal::Conflict(match task.owner() {
            Some(owner) => format!("the job is claimed by `{owner}`"),
            None if task.due > cx.now && !task.is_done() => format!("the job cannot be claimed until {}", task.due),
            None => format!("the job is {} and not on the board", task.status),
        }));
    };
    retry::begin_try(task);
    let claim = Claim { token: cx.new_label(), expiry: request.expiry.unwrap_or(DEFAULT_EXPIRY), renewals: 0 };
    task.open_attempt =
        Some(Attempt { owner: Some(request.owner.clone()), claim: Some(claim), ..Attempt::new(app, 1) });
    (task.attempt, task.stages_begun) = (task.attempt.saturating_add(1), 1);
    task.executor_id = Some(request.owner);
    task.set_status(cx.now, Status::Executed, Some("claimed".into()));
    Ok(())
}

pub fn call(task: &mut Task, cx: &mut Context, action: OwnerAction, call: ClaimCall) -> Result<(), Refusal> {
    let claim = task.open_attempt.as_mut().and_then(|attempt| attempt.claim.as_mut());
    let Some(claim) = claim.filter(|claim| call.claim.as_deref() == Some(&claim.token)) else {
        return Err(Refusal::Conflict("claim: it is not the job's current claim; it may have lapsed".to_owned()));
    };
    match action {
        OwnerAction::Extend => {
            (claim.expiry, claim.renewals) = (call.expiry.unwrap_or(claim.expiry), claim.renewals + 1)
        }
        OwnerAction::Logbook => {
            let entry = call.entry.ok_or_else(|| Refusal::Invalid("entry: a logbook entry is needed".to_owned()))?;
            control::check_note("the job's logbook", limits::NOTES, task.logbook.iter(), &entry)?;
            task.logbook.push(entry);
        }
        OwnerAction::Consume => {
            let result = call.result.unwrap_or_else(Json::null);
            result.check("the result", limits::RESULT_BYTES)?;
            task.open_attempt = None;
            stage::complete_stage(task, cx, result);
        }
        OwnerAction::Trash => {
            task.open_attempt = None;
            let reason = call.reason.unwrap_or_else(|| "trashed by its owner".to_owned());
            retry::fail(task, cx, Failure::new("trashed", reason).permanent());
        }
        OwnerAction::Abandon => dispatch::lose_owner(task, cx, Departure::Left)?,
        OwnerAction::Lapse => dispatch::lose_owner(task, cx, Departure::Expelled)?,
    }
    Ok(())
}
