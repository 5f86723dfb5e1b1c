//! The end of a run: subtasks stop, stages are reverted, and then everyone who waits for it is told.

use baton_shared::{
    Failure, Json, Status, TaskId, TaskSpec,
    api::Notification,
    json::{self, Entries},
};
use serde::{Deserialize, Serialize};

use super::{
    Cleanup, Context, Effect, Event, Move, PagedWork, Phase, Rollback, Task, cleanup,
    retry::{self, reason},
    steps, wait,
};

pub(super) fn next_move(task: &mut Task, cx: &mut Context, outcome: Status) -> Move {
    wait::interrupt(task);
    let revertible =
        |stage: &u32| task.spec.commands.get(*stage as usize).is_some_and(|stage| stage.revert_call().is_some());
    let shown = if outcome == Status::Idle { Status::Failed } else { outcome };
    let reverts = outcome != Status::Finished && task.rollback.error().is_none() && !task.is_discarded;
    let is_undone = cleanup::may_follow(task) || (reverts && (0..task.stages()).any(|stage| revertible(&stage)));
    let is_cancelling = task.paged_work.iter().any(|work| matches!(work, PagedWork::CancelSubtasks(_)));
    if (is_undone && task.open_attempt.is_some()) || is_cancelling || task.has_open_subtasks() {
        let reason = task.error.as_ref().map(reason).unwrap_or_default();
        task.move_to(cx.now, if task.reverting().is_some() { Status::Suspended } else { shown }, reason);
        return Move::Blocked;
    }
    if cleanup::is_due(task) {
        return cleanup::begin(task, cx);
    }
    match (0..task.stages_begun).rev().filter(|stage| reverts && !task.skipped.contains(stage)).find(revertible) {
        Some(stage) => {
            if task.reverting().is_none() {
                // What is left of the run's allowance for lost executors may be nothing, and reverting needs its own.
                (task.restarts, task.due) = (0, cx.now);
            }
            task.phase = Phase::Ending { outcome, reverting: Some(stage) };
            let cause = task.error.as_ref().map(reason).unwrap_or_default();
            task.move_to(cx.now, Status::Suspended, format!("to revert stage {stage}, after {cause}"));
            if task.may_start(cx.now) { Move::NeedsExecutor } else { Move::Blocked }
        }
        None if outcome == Status::Idle && task.rollback.error().is_none() => {
            (task.phase, task.stages_begun) = (Phase::Active, 0);
            let failure = task.error.take().unwrap_or_else(|| Failure::new(Failure::ERROR, ""));
            retry::schedule(task, cx, failure);
            retry::start_over(task, cx);
            Move::Changed
        }
        None => conclude(task, cx, shown),
    }
}

pub(super) fn stage_reverted(task: &mut Task, cx: &Context, stage: u32) {
    task.stages_begun = stage;
    if task.ending().is_none() {
        task.phase = Phase::Active;
        steps::forget_from(task, task.steps.before_stage, task.steps.before_stage);
        super::output::forget_stage(task);
        task.move_to(cx.now, Status::Suspended, "its interrupted stage is reverted");
    }
}

fn conclude(task: &mut Task, cx: &mut Context, outcome: Status) -> Move {
    if task.rollback.error().is_none() {
        let is_undone = task.reverting().is_some() || task.cleanup == Cleanup::Over;
        task.rollback = if is_undone { Rollback::Complete } else { Rollback::NotStarted };
    }
    (task.phase, task.pause_requested) = (Phase::Done, false);
    task.set_status(cx.now, outcome, task.error.as_ref().map(|failure| reason(failure).into()));
    let last_end = task.times.finished.replace(cx.now);
    if task.spec.cron.is_some() {
        task.unsaved.runs.push((task.records.runs, task.ended_run(last_end)));
        task.records.runs += 1;
    }
    if !task.is_discarded {
        announce(task, cx, outcome, last_end.is_some());
    }
    if std::mem::take(&mut task.has_dependents) {
        task.paged_work.push_back(PagedWork::TellDependents { after: 0, status: outcome });
    }
    Move::Changed
}

/// Starts whatever is to follow the end of a run.
fn announce(task: &Task, cx: &mut Context, outcome: Status, has_ended_before: bool) {
    if outcome == Status::Failed {
        *cx.failures.entry(task.app().to_owned()).or_default() += 1;
        let handlers = cx.subscribers.of_failure(task);
        cx.effects.extend(handlers.into_iter().map(|spec| Effect::Submit(Box::new(spec), None)));
    }
    // The results that it has may be the last run's, if this one ended before it began.
    let result = task.results.get(..task.stage as usize).unwrap_or_default();

    let callback = if outcome == Status::Finished { &task.spec.on_success } else { &task.spec.on_failure };
    if let Some(callback) = callback {
        let parent = Ended { id: &task.id, status: outcome, result, error: &task.error };
        cx.effects.push(Effect::Submit(with_parent(callback, &parent, &task.spec), task.spec.app_name.clone()));
    }
    if let Some(next) = task.spec.next_task.clone().filter(|_| outcome == Status::Finished) {
        cx.effects.push(Effect::Tell { from: task.id.clone(), to: next, event: Event::Follow });
    }
    if task.spec.notify == Some(true) {
        let notification = Notification {
            id: cx.next_seq().to_string(),
            task_id: task.id.clone(),
            job_id: task.job_id.clone(),
            app_name: task.spec.app_name.as_ref().map(ToString::to_string),
            user_id: task.spec.user_id.clone(),
            status: outcome,
            exit_code: task.exit_code,
            result: result.last().cloned(),
            error: task.error.clone(),
            created_at: cx.now,
            read: false,
        };
        cx.effects.push(Effect::Notify(Box::new(notification), has_ended_before));
    }
}

#[derive(Serialize)]
struct Ended<'a> {
    id: &'a TaskId,
    status: Status,
    result: &'a [Json],
    error: &'a Option<Failure>,
}

fn with_parent(callback: &TaskSpec, parent: &Ended, of: &TaskSpec) -> Box<TaskSpec> {
    let mut spec = Box::new(callback.clone());
    spec.kws = Some(spec.kws.take().unwrap_or_default().merged(&Json::of(&Entries(vec![("parent", parent)]))));
    spec.cause = of.as_cause();
    spec.queue_timeout = spec.queue_timeout.or(of.queue_timeout);
    spec.traceparent = spec.traceparent.take().or_else(|| of.traceparent.clone());
    spec
}

/// What the handler of a callback is told of the task that has ended. It has only the last result.
pub(super) fn parent_of_callback(task: &Task) -> Option<Json> {
    #[derive(Deserialize)]
    struct Parent {
        id: TaskId,
        status: Status,
        result: Vec<Json>,
        error: Option<Failure>,
    }
    let kws = task.spec.kws.as_ref().filter(|_| !task.is_of_map())?;
    let Parent { id, status, mut result, error } = json::parse(json::child(kws.raw(), "parent")?.get()).ok()?;
    let result = result.pop().filter(|_| status == Status::Finished);
    let members = [("id", Json::of(&id)), ("status", Json::of(&status)), ("result", Json::of(&result))];
    Some(Json::of(&Entries(members.into_iter().chain([("error", Json::of(&error))]).collect())))
}
