//! What users do to a task.

use std::time::Duration;

use baton_shared::{Failure, Invalid, Json, Label, Status, api::TaskPatch, limits};
use serde::{Deserialize, Serialize};

use super::{
    Awaited, Cleanup, Context, Phase, Refusal, Rollback, SubtaskState, TakenEvents, Task, arrivals, create, dispatch,
    edit, stop, subtasks, wait,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    Cancel,
    Pause,
    Resume,
    Retry,
    Reset,
    /// The message's JSON is inside a list, so that null survives being passed between managers.
    Message([Json; 1]),
    /// The same with a name, or with a digest of its name and its idempotency key.
    NamedMessage {
        message: [Json; 1],
        name: Option<Label>,
        key: Option<Label>,
    },
    Patch(Box<TaskPatch>),
    /// Only if its values still have this `edit::version`.
    PatchIfUnchanged(Box<TaskPatch>, String),
}

impl Command {
    pub fn message(message: Json, name: Option<Label>, idempotency_key: Option<&str>) -> Self {
        // Short, since a task's row holds many. Only the keys of that one task are ever compared.
        let digest = |key| baton_shared::text::digest(&format!("{}\n{key}", name.as_deref().unwrap_or_default()));
        match idempotency_key.map(|key| Label::unchecked(&digest(key)[..16])) {
            // A leader of the first release can read only this one.
            None if name.is_none() => Self::Message([message]),
            key => Self::NamedMessage { message: [message], name, key },
        }
    }

    /// Whether some task with this status could take it.
    pub fn may_change(&self, status: Status) -> bool {
        match self {
            Self::Retry => matches!(status, Status::Failed | Status::Cancelled),
            Self::Cancel | Self::Pause | Self::Resume => !matches!(status, Status::Finished | Status::Cancelled),
            _ => true,
        }
    }

    /// Refuses what the task's status forbids.
    pub fn check(&self, task: &Task) -> Result<(), Refusal> {
        let has_stopped = matches!(task.status, Status::Failed | Status::Cancelled) && !task.is_ending();
        match self {
            Self::Cancel => allow(task, is_open(task), "only a task that has not ended can be cancelled"),
            Self::Pause => allow(
                task,
                is_open(task) && task.status != Status::Paused,
                "only a task that is still going can be paused",
            ),
            Self::Resume => allow(task, task.pause_requested, "only a paused task can be resumed"),
            Self::Retry => {
                allow(task, has_stopped, "only a FAILED or CANCELLED task can be retried").and(check_runnable(task))
            }
            _ => Ok(()),
        }
    }

    /// Whether it must know that no executor has begun the task, since it would otherwise run it twice.
    pub fn replaces_work(&self) -> bool {
        match self {
            Self::Patch(patch) | Self::PatchIfUnchanged(patch, _) => edit::changes_work(patch),
            other => matches!(other, Self::Reset),
        }
    }

    /// Whether it would make this task live again, if the task is done.
    pub fn revives(&self, task: &Task) -> bool {
        let (Self::Patch(patch) | Self::PatchIfUnchanged(patch, _)) = self else {
            return matches!(self, Self::Retry | Self::Reset);
        };
        let has_cron = patch.cron.as_ref().unwrap_or(&task.spec.cron).is_some();
        has_cron && patch.enabled.unwrap_or(task.spec.enabled()) && task.status != Status::Cancelled
    }
}

pub fn apply_command(task: &mut Task, cx: &mut Context, command: Command) -> Result<(), Refusal> {
    match command {
        Command::Cancel => cancel(task, cx, "cancelled by a user"),
        Command::Pause => pause(task, cx),
        Command::Resume => resume(task, cx),
        Command::Retry => retry(task, cx),
        Command::Reset => reset(task, cx),
        Command::Message([message]) => deliver(task, cx, message, None, None),
        Command::NamedMessage { message: [message], name, key } => deliver(task, cx, message, name, key),
        Command::PatchIfUnchanged(_, version) if version != edit::version(&task.spec) => {
            Err(Refusal::Conflict(edit::CHANGED_MEANWHILE.to_owned()))
        }
        Command::Patch(patch) | Command::PatchIfUnchanged(patch, _) => change(task, cx, *patch),
    }
}

pub(super) fn allow(task: &Task, allowed: bool, rule: &str) -> Result<(), Refusal> {
    let state = if task.is_ending() { " and on its way to its end" } else { "" };
    if allowed { Ok(()) } else { Err(Refusal::Conflict(format!("status: the task is {}{state}; {rule}", task.status))) }
}

fn is_open(task: &Task) -> bool {
    !task.is_done() && !task.is_cleaning_up() && task.ending().is_none_or(|outcome| outcome == Status::Idle)
}

pub fn cancel(task: &mut Task, cx: &mut Context, why: &str) -> Result<(), Refusal> {
    Command::Cancel.check(task)?;
    // The rollback before a retry goes on, as the rollback of the cancellation.
    let reverting = task.reverting().filter(|_| task.ending().is_some());
    if reverting.is_none() {
        stop::stop_attempt(task, cx);
    }
    let mut failure = Failure::new(Failure::CANCELLED, why);
    failure.stage = Some(task.stage);
    task.begin_ending(Status::Cancelled, Some(failure));
    task.phase = Phase::Ending { outcome: Status::Cancelled, reverting };
    Ok(())
}

fn pause(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    Command::Pause.check(task)?;
    (task.pause_requested, task.paused_by) = (true, cx.actor.clone());
    if dispatch::recall(task, cx, "paused").is_err() {
        stop::remind_owner(task, cx);
    }
    Ok(())
}

fn resume(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    Command::Resume.check(task)?;
    task.pause_requested = false;
    let paused = task.history.iter().rev().take_while(|record| record.status == Status::Paused).last();
    if let Some(at) = paused.map(|record| record.at) {
        let paused_for = cx.now.since(at);
        if task.due > at {
            skip_missed_time(task, cx);
        }
        for side in task.waits.iter_mut().flat_map(|wait| &mut wait.sides).filter(|side| side.passed.is_none()) {
            if let Awaited::Timeout(limit) = &mut side.on {
                *limit = *limit + paused_for;
            }
        }
        restart_routing(task, cx);
        task.move_to(cx.now, if task.is_waiting() { Status::Waiting } else { Status::Idle }, "resumed");
    }
    Ok(())
}

/// A cron task that was held across its time waits for the next.
fn skip_missed_time(task: &mut Task, cx: &Context) {
    if task.due <= cx.now
        && task.stages_begun == 0
        && task.open_attempt.is_none()
        && !task.retry_pending
        && is_open(task)
    {
        task.due = create::next_by_cron(&task.spec, cx.now).unwrap_or(task.due);
    }
}

/// The wait for an executor with its method counts from when it is due, and a user's hold is no part of that.
fn restart_routing(task: &mut Task, cx: &Context) {
    if task.spec.app_name.is_none() {
        task.due = task.due.max(cx.now);
    }
}

pub(super) fn check_runnable(task: &Task) -> Result<(), Refusal> {
    allow(task, !task.spec.commands.is_empty(), "it was never a valid task, so delete it and submit it again")
}

/// Goes on from the current stage; from the first, if any stage has been reverted.
pub fn retry(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    Command::Retry.check(task)?;
    if task.rollback != Rollback::NotStarted {
        create::new_run(task, cx, cx.now, "retried by a user, from the start since it was reverted");
        return Ok(());
    }
    // A schedule that was cancelled between two runs has none to go on with.
    let is_between_runs = task.status == Status::Cancelled && !task.has_begun() && task.times.finished < Some(task.due);
    if let Some(next) = create::next_by_cron(&task.spec, cx.now).filter(|_| is_between_runs) {
        create::new_run(task, cx, next, "retried by a user");
        return Ok(());
    }
    wait::forget_failed(task);
    (task.phase, task.retry_pending, task.restarts, task.is_discarded) = (Phase::Active, true, 0, false);
    (task.due, task.times.keep_until) = (cx.now, None);
    task.move_to(cx.now, Status::Idle, "retried by a user");
    Ok(())
}

pub fn reset(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    allow(task, !is_busy(task), "a task that is running must be cancelled before it is reset")?;
    check_runnable(task)?;
    create::new_run(task, cx, create::next_by_cron(&task.spec, cx.now).unwrap_or(cx.now), "reset by a user");
    // An approval of the last run is none of this one.
    (task.mailbox, task.events) = (Default::default(), TakenEvents { floor: cx.next_seq(), ..Default::default() });
    // Dependents that have yet to be told of its last end still need its result.
    if !task.paged_work.iter().any(|work| matches!(work, super::PagedWork::TellDependents { .. })) {
        super::retry::begin_try(task);
    }
    Ok(())
}

/// Something of it is being run, or it is in the middle of ending.
pub(super) fn is_busy(task: &Task) -> bool {
    let executing = task.is_running() && task.owner().is_some();
    executing || task.is_ending() || task.has_open_subtasks()
}

pub fn check_removable(task: &Task) -> Result<(), Refusal> {
    allow(task, !is_busy(task), "a task that is running must be cancelled before it is deleted")?;
    allow(
        task,
        !task.has_dependents && task.paged_work.is_empty(),
        "other tasks wait for it, so cancel it before it is deleted",
    )
}

/// For a task that is deleted with all its group, and cannot go at once. It starts no callback, revert or cleanup.
pub fn discard(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    (task.is_discarded, task.cleanup, task.origin.next_spec) = (true, Cleanup::NotStarted, None);
    if !task.is_done() {
        stop::stop_attempt(task, cx);
        task.begin_ending(Status::Cancelled, Some(Failure::new(Failure::CANCELLED, "its group was deleted")));
    }
    Ok(())
}

/// Ends a task's attempt ahead of its deletion.
pub fn abandon(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    stop::stop_attempt(task, cx);
    task.pause_requested = true;
    // A parent that has failed keeps its counts for a retry, and must not wait then for a subtask that is gone.
    if !task.is_done() {
        subtasks::tell_parent(task, cx, SubtaskState::Open, SubtaskState::Unfinished);
        task.origin.parent = None;
    }
    Ok(())
}

/// Starts a new run of a `next_task`, in the next cycle: so a ring of tasks that need no executor cannot hold the loop.
pub(super) fn follow(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    let at_rest = match task.status {
        Status::Idle => task.stage == 0 && !task.resumes(),
        Status::Finished | Status::Failed => task.ending().is_none(),
        _ => false,
    };
    if !at_rest || !task.spec.enabled() || task.spec.commands.is_empty() {
        return Err(Refusal::Stale);
    }
    create::new_run(task, cx, cx.now + Duration::from_millis(1), "the task before it finished");
    Ok(())
}

/// Refuses a note that would take a mailbox or a logbook past its limits.
pub(super) fn check_note<'a>(
    what: &str,
    most: usize,
    notes: impl ExactSizeIterator<Item = &'a Json>,
    note: &Json,
) -> Result<(), Refusal> {
    if notes.len() >= most {
        return Err(Invalid::new(format!("{what} is at its limit of {most} entries")).into());
    }
    let held: usize = notes.map(|note| note.text().len()).sum();
    if held + note.text().len() > limits::TASK_BYTES {
        return Err(Invalid::too_large(what, limits::TASK_BYTES).into());
    }
    Ok(note.check(what, limits::TASK_BYTES)?)
}

fn deliver(
    task: &mut Task,
    cx: &Context,
    message: Json,
    name: Option<Label>,
    key: Option<Label>,
) -> Result<(), Refusal> {
    // The first may have ended the task, and its sender must not take the repeat for a failure.
    if key.as_ref().is_some_and(|key| task.mailbox.keys.contains(key)) {
        return Ok(());
    }
    allow(task, is_open(task), "a task that has ended takes no messages")?;
    check_note("the task's mailbox", limits::MESSAGES, task.mailbox.messages.iter(), &message)?;
    arrivals::notice_timers(task, cx.now);
    task.mailbox.add(message, name, key);
    Ok(())
}

fn change(task: &mut Task, cx: &mut Context, patch: TaskPatch) -> Result<(), Refusal> {
    let cause = "its schedule has been changed during this run, so change it as a schedule until the run has ended";
    allow(task, task.origin.next_spec.is_none(), cause)?;
    let mut spec = task.spec.clone();
    macro_rules! set {
        ($($field:ident),+) => { $(if patch.$field.is_some() { spec.$field = patch.$field.clone(); })+ };
    }
    set!(enabled, timezone, priority, max_exec_timeout, max_retries, retry_delay, restart_policy, max_restarts);
    set!(reclaim_delay, concurrency_limit);
    spec.retention = patch.retention.unwrap_or(spec.retention);
    let edited = edit::set_values(&mut spec, &patch);
    let changes_work = edit::changes_work(&patch);
    if !edited.is_empty() {
        allow(
            task,
            !changes_work || !is_busy(task),
            "a task that is running must be paused or cancelled before its values are changed",
        )?;
        edit::check(task, &spec)?;
    }
    spec.failure_retention = patch.failure_retention.unwrap_or(spec.failure_retention);
    spec.cron = patch.cron.unwrap_or(spec.cron);
    (spec.next_run, spec.delay) = (patch.next_run, patch.delay);
    spec.check_fields().and_then(|()| spec.check_filled_in())?;
    if spec.cron.is_some() && (task.origin.parent.is_some() || spec.commands.is_empty()) {
        return Err(Invalid::at("cron", "a subtask or an invalid task cannot repeat").into());
    }
    let timed = spec.next_run.is_some() || spec.delay.is_some();
    allow(
        task,
        !timed || (is_open(task) && task.owner().is_none() && !task.waits_in_stage()),
        "its time can be changed only while it waits to run",
    )?;

    let new_schedule = spec.cron.is_some() && (&spec.cron, &spec.timezone) != (&task.spec.cron, &task.spec.timezone);
    let not_begun = is_open(task) && task.stages_begun == 0 && task.owner().is_none();
    if timed || (new_schedule && not_begun) {
        task.due = create::first_due(&spec, cx.now);
    }
    let is_turned_on = spec.enabled() && !task.spec.enabled();
    task.spec = spec;
    if !edited.is_empty() {
        edit::record(task, cx, &edited, changes_work);
    }
    if is_turned_on {
        if !timed {
            skip_missed_time(task, cx);
        }
        restart_routing(task, cx);
    }
    task.unsaved.definition = true;
    if !task.spec.enabled() || task.due > cx.now {
        let _ = dispatch::recall(task, cx, "changed by a user");
    }
    if task.retry_pending && task.status == Status::Failed && task.retries >= task.max_retries() {
        let failure = task.error.take();
        task.begin_ending(Status::Failed, failure);
    }
    Ok(())
}
