//! Applies what executors report about their attempts.
//!
//! Every task in flight is in memory, so a report on any other is out of date and needs no look at SQL.

use baton_shared::{
    ExecutorId, Failure, Json, TaskId, limits,
    task::MapParams,
    wire::{
        LogLine, ReleaseTask, StageProgress, StageRef, StepWait, WriteLog, WriteOutput, WriteStage, WriteStep,
        WriteWaits,
    },
};

use super::{
    executors::Executors,
    submit,
    tasks::{Cost, ROW_BYTES, Tasks},
};
use crate::{
    lifecycle::{Context, Refusal, StopOrder, Task, arrivals, output, report, stop, subtasks},
    store::{OutputBefore, Result, Storage},
};

pub fn stage_begun(tasks: &mut Tasks<impl Storage>, executors: &mut Executors, begun: StageRef) {
    let rule = |task: &mut Task, cx: &mut Context| report::execute_stage(task, cx, &begun);
    if apply(tasks, executors, &begun.task_id, &begun.executor_id, rule).is_err() {
        stop_if_unwanted(tasks, executors, &begun.executor_id, begun.task_id, begun.attempt);
    }
}

pub fn progress(tasks: &mut Tasks<impl Storage>, executors: &mut Executors, progress: StageProgress) {
    let (id, executor) = (progress.task_id.clone(), progress.executor_id.clone());
    let _ = apply(tasks, executors, &id, &executor, |task, _| report::progress(task, progress));
}

pub fn step_ended(tasks: &mut Tasks<impl Storage>, executors: &mut Executors, written: WriteStep) {
    let (id, executor) = (written.task_id.clone(), written.executor_id.clone());
    tasks.budget().spend(Cost::Writes, written.result.text().len());
    let _ = apply(tasks, executors, &id, &executor, |task, cx| report::write_step(task, cx, written));
}

/// It is committed at once, with the subtasks that it creates.
pub async fn waits_changed(tasks: &mut Tasks<impl Storage>, written: &WriteWaits) -> Result<()> {
    let (id, mut checked) = (&written.task_id, Ok(()));
    if !tasks.get(id).is_some_and(|task| report::is_next(task, written.stage, written.steps, written.number)) {
        return Ok(());
    }
    for wait in written.open.iter().take(limits::OPEN_WAITS + 1) {
        if checked.is_ok() {
            checked = check_wait(tasks, id, wait).await?;
        }
    }
    let _ = tasks.update(id, |task, cx| report::write_waits(task, cx, written, checked));
    Ok(())
}

/// After Redis may have lost what executors were told.
pub fn repeat_arrivals(tasks: &mut Tasks<impl Storage>) {
    let told = tasks.memory().in_flight().filter(|running| running.task.mailbox.last_number > 0);
    let told = told.filter(|running| running.attempt.owner.is_some()).map(|running| running.task.id.clone());
    for id in told.collect::<Vec<_>>() {
        let _ = tasks.update(&id, arrivals::tell_again);
    }
}

pub fn logged(tasks: &mut Tasks<impl Storage>, log: WriteLog) {
    tasks.budget().spend(Cost::Writes, ROW_BYTES + log.lines.iter().map(LogLine::size).sum::<usize>());
    let _ = tasks.update_from_report(&log.task_id.clone(), |task, _| report::write_log(task, log));
}

pub fn emitted(tasks: &mut Tasks<impl Storage>, written: WriteOutput) {
    tasks.budget().spend(Cost::Writes, ROW_BYTES + written.chunk.size());
    let _ = tasks.update_from_report(&written.task_id.clone(), |task, _| output::write(task, written));
}

/// For a task that has just been taken back to an earlier step or stage.
pub async fn rewind_output(tasks: &mut Tasks<impl Storage>, task_id: &TaskId) -> Result<()> {
    let Some((rows, point)) = tasks.get(task_id).and_then(output::point_of_rewind) else { return Ok(()) };
    let found = tasks.storage().last_output(OutputBefore { task_id, rows: &rows, point }).await?;
    let _ = tasks.update(task_id, |task, _| {
        output::rewind(task, found);
        Ok(())
    });
    Ok(())
}

pub fn released(tasks: &mut Tasks<impl Storage>, released: &ReleaseTask) {
    let _ = tasks.update(&released.task_id, |task, cx| report::release(task, cx, released));
}

/// Stores a stage's result or failure, and creates the subtasks that it has spawned.
pub async fn stage_ended(
    tasks: &mut Tasks<impl Storage>,
    executors: &mut Executors,
    mut written: WriteStage,
) -> Result<()> {
    let (id, executor) = (written.task_id.clone(), written.executor_id.clone());
    if is_for_another_executor(tasks, executors, &written) {
        let _ = tasks.update(&id, |task, cx| report::pass_on(task, cx, &written));
        return Ok(());
    }
    let is_current = |task: &Task| report::may_report(task, written.attempt, &executor) && task.stage == written.stage;
    let mut spawned = Vec::new();
    let waits = written.wait.is_some() || !written.subtasks.is_empty();
    if waits && written.error.is_none() && tasks.get(&id).is_some_and(is_current) {
        match &written.wait {
            Some(wait) => written.error = check_wait(tasks, &id, wait).await?.err(),
            None => match submit::check_subtasks(tasks, &id, &written.subtasks).await? {
                Ok(checked) => spawned = checked.drafts,
                Err(refusal) => written.error = Some(Failure::new(Failure::INVALID_TASK, refusal).permanent()),
            },
        }
    }
    let count = spawned.len() as u32;
    tasks.budget().spend(Cost::Writes, written.result.as_ref().map_or(0, |result| result.text().len()));
    let outcome = apply(tasks, executors, &id, &executor, |task, cx| report::write_stage(task, cx, written, count));
    if outcome == Ok(true) && count > 0 {
        let parent = tasks.get(&id).and_then(|task| Some(subtasks::as_parent(task, task.stage_group()?)));
        for mut draft in spawned {
            draft.origin.parent.clone_from(&parent);
            tasks.create(draft);
        }
    }
    Ok(())
}

/// Its subtasks are created bit by bit, but all are checked now, so that a bad one is found before any has run.
async fn check_wait(tasks: &mut Tasks<impl Storage>, id: &TaskId, wait: &StepWait) -> Result<Result<(), Failure>> {
    let refuse =
        |kind, refusal: Refusal| Failure::new(kind, format!("the wait `{}`: {refusal}", wait.name)).permanent();
    if let Err(failure) = wait.check() {
        return Ok(Err(failure));
    }
    let singles = wait.sides().filter_map(|(_, side)| side.task.clone());
    let subtasks: Vec<Json> = match wait.tasks.as_ref().map(MapParams::read_items).transpose() {
        Ok(listed) => listed.into_iter().flatten().map(Json::from).chain(singles).collect(),
        Err(error) => return Ok(Err(refuse(Failure::INVALID_STEP, error.into()))),
    };
    if subtasks.is_empty() {
        return Ok(Ok(()));
    }
    tasks.budget().spend(Cost::Writes, subtasks.iter().map(|task| ROW_BYTES + task.text().len()).sum());
    let checked = submit::check_subtasks_of_step(tasks, id, &subtasks).await?;
    Ok(checked.map(drop).map_err(|refusal| refuse(Failure::INVALID_TASK, refusal)))
}

/// Answers an executor that says it is running an attempt.
pub fn stop_if_unwanted(
    tasks: &mut Tasks<impl Storage>,
    executors: &mut Executors,
    executor: &ExecutorId,
    task_id: TaskId,
    attempt: u32,
) {
    let after_stage = match tasks.get(&task_id).filter(|task| report::may_report(task, attempt, executor)) {
        Some(task) => stop::wants_stop(task),
        None => Some(false),
    };
    let holds_key = |task: &Task| task.holds_key() && report::may_report(task, attempt, executor);
    if after_stage == Some(false) && tasks.get(&task_id).is_some_and(holds_key) {
        tasks.note_still_running(&task_id);
    }
    if let Some(after_stage) = after_stage {
        executors.send_stop(StopOrder { executor: executor.clone(), task_id, attempt, after_stage });
    }
}

fn apply<T>(
    tasks: &mut Tasks<impl Storage>,
    executors: &mut Executors,
    id: &TaskId,
    executor: &ExecutorId,
    rule: impl FnOnce(&mut Task, &mut Context) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let outcome = tasks.update_from_report(id, rule)?;
    if executors.profile(executor).is_none()
        && let Some(attempt) = tasks.get(id).and_then(|task| task.open_attempt.clone())
    {
        executors.add_placeholder(tasks, executor, &attempt.app);
    }
    Ok(outcome)
}

/// Whether the stage failed only because it reached an executor that lacks its method, while another has it.
fn is_for_another_executor(tasks: &Tasks<impl Storage>, executors: &Executors, written: &WriteStage) -> bool {
    let lacking = written.error.as_ref().filter(|error| error.kind == Failure::METHOD_NOT_FOUND);
    let task = lacking.and_then(|_| tasks.get(&written.task_id));
    let stage = task
        .filter(|task| task.is_running() && task.reverting().is_none())
        .and_then(|task| task.spec.commands.get(written.stage as usize));
    stage.zip(executors.profile(&written.executor_id)).is_some_and(|(stage, profile)| {
        let mut others = executors.of(&profile.app_name);
        !profile.methods.contains(&stage.method)
            && others.any(|(_, other)| other.slots > 0 && other.methods.contains(&stage.method))
    })
}
